"""The sending side of one websocket.

Frames go straight to the socket, whose backlog is the only queue. A send that is a
coroutine would cost a task for each socket or a turn of the loop for each delivery.

A burst can fill the buffer within one turn of the loop, before any reader could act. So a full
buffer only pauses the watches, and the socket is closed if it then fails to shrink.
"""

import asyncio
from collections.abc import Callable
from functools import lru_cache

from horizon_py.errors import Code, HorizonError
from horizon_py.gateway.websocket import TEXT, WebSocket, frame_head

_HIGH_WATER = 256 * 1024
_GATHER_BYTES = 8 * 1024
_LOOK_SECONDS = 0.25
_STALL_LOOKS = 4


class Outbox:
    """Gathers small answers, and bounds what waits for a slow reader."""

    __slots__ = (
        "_full_at",
        "_high_water",
        "_most",
        "_on_overflow",
        "_pending",
        "_socket",
        "_transport",
        "open",
    )

    def __init__(
        self,
        socket: WebSocket,
        most: int,
        on_overflow: Callable[[HorizonError], None],
    ) -> None:
        self._socket = socket
        self._transport = transport = socket.transport
        self._most = most
        self._high_water = min(_HIGH_WATER, most // 4)
        self._on_overflow = on_overflow
        self._full_at = 0
        """While the buffer is over its limit, its size at the last look."""
        self._pending = b""
        self.open = True
        transport.set_write_buffer_limits(self._high_water)

    def send(self, head: bytes, body: bytes, can_wait: bool = False) -> bool:
        """False if the frame can wait, and was not taken because the buffer is full."""
        socket = self._socket
        if not self.open or socket.closed or self._transport.is_closing():
            return True
        if (size := socket.unsent()) > self._most:
            if not self._full_at:
                self._expect_progress(size)
            if can_wait:
                return False
            if size > self._full_at + self._most:
                self._overflow()
                return True
        frame = b"".join((_head(len(head) + len(body)), head, body))
        if can_wait or len(self._pending) + len(frame) > _GATHER_BYTES:
            socket.write(self._pending + frame)
            self._pending = b""
        else:
            # A system call costs more than most answers do, and pipelined ones come together.
            if not self._pending:
                asyncio.get_running_loop().call_soon(self._flush)
            self._pending += frame
        return True

    def _flush(self) -> None:
        pending, self._pending = self._pending, b""
        if pending and not (self._socket.closed or self._transport.is_closing()):
            self._socket.write(pending)

    def send_last(self, head: bytes, body: bytes) -> None:
        """Send the reason for closing, however much is waiting, and nothing after it."""
        self.open = False
        self._pending += _head(len(head) + len(body)) + head + body
        self._flush()

    @property
    def congested(self) -> bool:
        return self.open and self._socket.unsent() > self._high_water

    async def drained(self) -> None:
        while self.congested:
            await self._socket.drained()
            if self._socket.closed:
                self.open = False
            # The transport pauses its protocol at the end of the turn, so drain may not wait.
            await asyncio.sleep(0)

    def _expect_progress(self, size: int, looks: int = _STALL_LOOKS) -> None:
        self._full_at = size
        asyncio.get_running_loop().call_later(_LOOK_SECONDS, self._look, looks - 1)

    def _look(self, looks: int) -> None:
        # Looks are counted, not seconds, so that a busy loop is not held against the reader.
        before, self._full_at = self._full_at, 0
        if not self.open or self._transport.is_closing():
            return
        if (size := self._socket.unsent()) <= self._most:
            return
        if size < before:
            self._expect_progress(size)
        elif looks:
            self._expect_progress(before, looks)
        else:
            self._overflow()

    def _overflow(self) -> None:
        self.open = False
        message = f"Slow reader: more than {self._most} bytes were waiting to be sent."
        # The sender may be in the middle of a view's watches, which closing would change.
        loop = asyncio.get_running_loop()
        loop.call_soon(self._on_overflow, HorizonError(Code.SLOW_READER, message))


@lru_cache(maxsize=1024)
def _head(size: int) -> bytes:
    return frame_head(TEXT, size)
