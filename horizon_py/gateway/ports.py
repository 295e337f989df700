"""Listening sockets, which take in many connections in one turn of the event loop.

uvloop's own server takes one. A busy gateway would then let in a few clients a second, and in a
wave of reconnects no two logins would share a call to the store.
"""

import asyncio
import logging
import math
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from horizon_py.engine.state.tasks import Tasks

log = logging.getLogger(__name__)

_BACKLOG = 4096
_ACCEPTS_A_TURN = 128
_PAUSE_SECONDS = 0.5
_QUIET_SECONDS = 60


class Ports:
    """Gives each connection a protocol, after its TLS handshake if there is one."""

    def __init__(
        self, make: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None, patience: float
    ) -> None:
        self._make = make
        self._tls = tls
        self._patience = patience if tls else None
        self._loop = asyncio.get_running_loop()
        self._open: list[socket.socket] = []
        self._tasks = Tasks()
        self._quiet_until = -math.inf

    async def listen(self, host: str, port: int, *, reuse_port: bool) -> list[socket.socket]:
        """A socket for each address of the host. Raises `OSError` or `UnicodeError`."""
        bound = await self._loop.create_server(
            self._make, host, port, reuse_port=reuse_port or None, start_serving=False
        )
        sockets = [each.dup() for each in bound.sockets]
        bound.close()
        self._open += sockets
        for each in sockets:
            each.setblocking(False)
            each.listen(_BACKLOG)
            self._resume(each)
        return sockets

    async def close(self) -> None:
        while self._open:
            self._loop.remove_reader((port := self._open.pop()).fileno())
            port.close()
        await asyncio.sleep(0)  # A task that never began would not close its connection.
        await self._tasks.stop()

    def _resume(self, port: socket.socket) -> None:
        if port in self._open:
            self._loop.add_reader(port.fileno(), self._accept, port)

    def _accept(self, port: socket.socket) -> None:
        for _ in range(_ACCEPTS_A_TURN):
            try:
                self._tasks.start(self._connect(port.accept()[0]))
            except BlockingIOError:
                return
            except ConnectionError:
                continue
            except OSError as error:
                # Such as too many open files. The port stays readable, and would spin the loop.
                if self._loop.time() > self._quiet_until:
                    self._quiet_until = self._loop.time() + _QUIET_SECONDS
                    log.warning("New connections must wait: %s", error.strerror)
                self._loop.remove_reader(port.fileno())
                self._loop.call_later(_PAUSE_SECONDS, self._resume, port)
                return

    async def _connect(self, client: socket.socket) -> None:
        with suppress(OSError):  # The peer has left, or speaks no TLS.
            await self._loop.connect_accepted_socket(
                self._make, client, ssl=self._tls, ssl_handshake_timeout=self._patience
            )
