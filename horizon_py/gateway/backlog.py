"""The frames of one websocket that its transport has no room for.

A transport would take any amount, but two things need the queue to be ours:

- A TLS transport hands all that it holds to the socket's transport in one go, and does not count
  what waits there. Its size would stand still for seconds while the reader takes megabytes. Fed
  in pieces, it holds little, and the size of this queue shows how the reader gets on.
- A pong can overtake what waits here, so a peer that pings during a download gets its answer.
"""

import asyncio
from collections import deque
from typing import Final

PIECE_BYTES: Final = 64 * 1024


class Backlog:
    """Exists from the moment that something must wait until the transport has taken it all."""

    __slots__ = ("_frames", "_offset", "gone", "paused", "pong", "size")

    def __init__(self) -> None:
        self._frames: deque[bytes] = deque()
        self._offset = 0
        """How much of the first item the transport has taken."""
        self.size = 0
        self.pong = b""
        """The answer to the latest ping. RFC 6455 (5.5.3) lets earlier ones go unanswered."""
        self.paused = False
        """Whether the transport has asked for no more."""
        self.gone = asyncio.Event()

    def add(self, frames: bytes) -> None:
        """One or more whole frames."""
        self._frames.append(frames)
        self.size += len(frames)

    def feed(self, transport: asyncio.Transport) -> None:
        """Write until nothing is left, or until a write has set `paused`."""
        while not (self.paused or transport.is_closing()) and (piece := self._next_piece()):
            transport.write(piece)

    def flush(self, transport: asyncio.Transport) -> None:
        """Write everything, to a transport that is about to be closed."""
        while not transport.is_closing() and (piece := self._next_piece()):
            transport.write(piece)

    def _next_piece(self) -> bytes:
        if self.pong and not self._offset:
            piece, self.pong = self.pong, b""
            return piece
        if not self._frames:
            return b""
        first = self._frames[0]
        piece = first[self._offset : self._offset + PIECE_BYTES]
        self._offset += len(piece)
        self.size -= len(piece)
        if self._offset == len(first):
            self._frames.popleft()
            self._offset = 0
        return piece
