"""The HTTP server on its ports, and how long an HTTP connection may stay.

Load balancers reuse an idle connection for 60 s, so one that has finished a request stays for
longer than that. One that is slow to send a request is closed soon: no other limit counts it.
"""

import asyncio
import ssl
from pathlib import Path
from typing import Any

from aiohttp import StreamReader, web

from horizon_py.config.settings import Settings
from horizon_py.errors import SetupError
from horizon_py.gateway.ports import Ports

KEEP_ALIVE_SECONDS = 75

_STOP_SECONDS = 6
_HEADER_BYTES = 64 * 1024
"""Other apps of the domain set cookies, and a token may hold many claims."""
_LEAST_BYTES_A_SECOND = 1024


class Listener:
    """Serves one application on the configured addresses."""

    def __init__(self, app: web.Application, settings: Settings, *, reuse_port: bool) -> None:
        self._settings = settings
        self._reuse_port = reuse_port
        self._patience = settings.limits.handshake_timeout
        self._loop = asyncio.get_running_loop()
        self._runner = web.AppRunner(
            app,
            access_log=None,
            shutdown_timeout=_STOP_SECONDS,
            keepalive_timeout=KEEP_ALIVE_SECONDS,
            max_field_size=_HEADER_BYTES,
            max_line_size=_HEADER_BYTES,
        )
        self._ports: Ports | None = None
        self._silent: dict[web.RequestHandler, asyncio.TimerHandle] = {}
        """The connections that have not yet sent the head of a request."""

    async def start(self) -> list[str]:
        """Gives the addresses that it listens at."""
        settings = self._settings
        tls = _tls_context(settings.cert_file, settings.key_file) if settings.secure else None
        await self._runner.setup()
        server = self._runner.server
        assert server  # noqa: S101
        make_request = server.request_factory

        def begin_request(message: Any, body: StreamReader, connection: Any, *rest: Any) -> Any:
            if timer := self._silent.pop(connection, None):
                timer.cancel()
            if not body.is_eof():
                self._loop.call_later(self._patience, self._check_body, connection, body, 0)
            return make_request(message, body, connection, *rest)

        def accept() -> web.RequestHandler:
            connection = server()
            self._silent[connection] = self._loop.call_later(self._patience, self._drop, connection)
            return connection

        server.request_factory = begin_request
        self._ports = Ports(accept, tls, self._patience)
        urls, port = [], settings.port
        for host in settings.bind:
            try:
                sockets = await self._ports.listen(host, port, reuse_port=self._reuse_port)
            except (OSError, UnicodeError) as error:
                raise cannot_listen(host, port, error) from None
            for address, bound, *_ in sorted((s.getsockname() for s in sockets), key=len):
                name = f"[{address}]" if ":" in address else address
                urls.append(f"{'https' if tls else 'http'}://{name}:{bound}")
                port = port or bound
        return urls

    async def stop(self) -> None:
        if self._ports:
            await self._ports.close()
        await self._runner.cleanup()
        while self._silent:
            self._silent.popitem()[1].cancel()

    def _drop(self, connection: web.RequestHandler) -> None:
        self._silent.pop(connection, None)
        if connection.transport:
            connection.transport.abort()

    def _check_body(self, connection: web.RequestHandler, body: StreamReader, had: int) -> None:
        if body.is_eof() or connection.transport is None:
            return
        if body.total_bytes - had < _LEAST_BYTES_A_SECOND * self._patience:
            self._drop(connection)
        else:
            has = body.total_bytes
            self._loop.call_later(self._patience, self._check_body, connection, body, has)


def cannot_listen(host: str, port: int, error: Exception) -> SetupError:
    cause = getattr(error, "strerror", None) or error
    return SetupError(f"Cannot listen on {host} port {port}: {cause}")


def _tls_context(cert_file: Path, key_file: Path) -> ssl.SSLContext:
    for kind, path in (("cert", cert_file), ("key", key_file)):
        if not path.is_file():
            raise SetupError(
                f"Could not access the {kind} file {path}. TLS is on by default: name the file "
                f"with --{kind}-file, make one with `hz create-cert`, or pass --secure no behind "
                "a proxy. `hz serve --dev` needs none."
            )
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise SetupError(
            f"Cannot use {cert_file} with {key_file}: {error}. "
            "They must be a certificate and its unencrypted key, in PEM form."
        ) from None
    return context
