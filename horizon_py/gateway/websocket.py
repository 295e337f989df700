"""One open websocket (RFC 6455): its messages, pings and close.

The sans-I/O core of `websockets` parses and checks what arrives, but for the one usual kind of
frame. What is sent needs only a head of two to ten bytes. That is made here, since the library's
way would add a third to the cost of a delivery.

Frames are parsed as they arrive, so a ping is answered while the session takes no messages.
Reading pauses once enough messages wait, which slows the client through TCP. The peer's close,
or its mistake, takes effect after the messages that came before it.
"""

import asyncio
import logging
from typing import Final

from websockets.frames import Close, CloseCode, Frame, Opcode
from websockets.protocol import Protocol, Side

from horizon_py.errors import Code
from horizon_py.gateway.backlog import PIECE_BYTES, Backlog

try:
    from websockets.speedups import apply_mask
except ImportError:  # It was installed without its C extension.
    from websockets.utils import apply_mask

TEXT: Final = Opcode.TEXT

_FINAL = _MASKED = 0x80
_WHOLE_TEXT = _FINAL | TEXT
_MASK_BYTES = 4
_SHORT, _MEDIUM = 125, 0xFFFF
_READ_AHEAD = 128 * 1024
_MESSAGE_OVERHEAD = 64
"""Counted for each waiting message, so that empty ones fill the read-ahead too."""
_SLICE_BYTES = 8 * 1024
_FRAMES_A_TURN = 2048
_TOO_LARGE = f"{Code.MESSAGE_TOO_LARGE}: the message is over the size limit"

# At lower levels the parser logs each frame, and frames hold tokens.
_parser_log = logging.getLogger(__name__)
_parser_log.setLevel(logging.WARNING)


def frame_head(opcode: int, size: int) -> bytes:
    if size <= _SHORT:
        return bytes((_FINAL | opcode, size))
    if size <= _MEDIUM:
        return bytes((_FINAL | opcode, 126, size >> 8, size & 0xFF))
    return bytes((_FINAL | opcode, 127)) + size.to_bytes(8)


class WebSocket(asyncio.Protocol):
    """Open, then `closed`: a close has been sent, or the connection is lost. One task reads it."""

    __slots__ = (
        "_arrival",
        "_backlog",
        "_ending",
        "_fragments",
        "_frames_parsed",
        "_in_parser",
        "_largest",
        "_messages",
        "_messages_size",
        "_parser",
        "_unparsed",
        "closed",
        "transport",
    )

    def __init__(self, transport: asyncio.Transport, largest: int) -> None:
        self.transport = transport
        self.closed = False
        self._parser = Protocol(Side.SERVER, max_size=largest, logger=_parser_log)
        self._largest = largest
        self._in_parser = 0
        """The bytes that the parser has been fed and not given back. At 0 it is between frames."""
        self._unparsed = b""
        """What arrived while there was no room for it. Reading is paused until it is parsed."""
        self._frames_parsed = 0
        """Since the parser last let other connections run."""
        self._fragments: bytearray | None = None
        self._messages: list[bytes] = []
        self._messages_size = 0
        self._ending: Close | None = None
        """The close to send after `_messages`. Once there is one, nothing more is parsed."""
        self._arrival: asyncio.Future[None] | None = None
        self._backlog: Backlog | None = None

    # Reading

    def data_received(self, data: bytes) -> None:
        if self._unparsed:
            self._unparsed += data
        elif rest := self._parse(data):
            self._unparsed = rest
            self.transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self._wake()
        self._drop_backlog()

    async def receive(self) -> bytes | None:
        """The next message, or None when there will be no more."""
        while (message := self.take()) is None and (not self.closed or self._unparsed):
            await self._more()
        return message

    def take(self) -> bytes | None:
        """The next message, if all of it has arrived."""
        if self._unparsed and not self._messages:
            self._read_on()
        if self._messages:
            message = self._messages.pop(0)
            self._messages_size -= len(message) + _MESSAGE_OVERHEAD
            return message
        if self._ending is not None:
            self._end(self._ending)
        return None

    def _parse(self, data: bytes) -> bytes:
        """Gives the part of `data` that must wait: for room, or for the loop's next turn."""
        at = 0
        while at < len(data) and self._ending is None:
            if self._messages_size > _READ_AHEAD or self._frames_parsed > _FRAMES_A_TURN:
                break
            at = self._take_usual_frame(data, at) or self._feed_parser(data, at)
            if self._frames_parsed > _FRAMES_A_TURN:
                asyncio.get_running_loop().call_soon(self._next_turn)
        if self._messages or self._ending is not None:
            self._wake()
        return data[at:] if self._ending is None else b""

    def _take_usual_frame(self, data: bytes, at: int) -> int | None:
        """Gives its end, if a whole text message in one masked frame under 64 KiB starts here.

        Nearly every request is one, and the parser would add a sixth to the cost of a point read.
        """
        if self._in_parser or self._fragments is not None or len(data) < at + 6:
            return None
        size, start = data[at + 1] ^ _MASKED, at + 6
        if data[at] != _WHOLE_TEXT or size > _SHORT + 1:
            return None
        if size > _SHORT:
            size, start = data[at + 2] << 8 | data[at + 3], at + 8
        if (end := start + size) > len(data) or size > self._largest:
            return None
        self._frames_parsed += 1
        self._add_message(apply_mask(data[start:end], data[start - _MASK_BYTES : start]))
        return end

    def _feed_parser(self, data: bytes, at: int) -> int:
        """Gives the end of what it has been fed."""
        parser, piece = self._parser, data[at : at + _SLICE_BYTES]
        self._in_parser += len(piece)
        parser.receive_data(piece)
        for frame in parser.events_received():
            if self._ending is None and isinstance(frame, Frame):
                self._accept(frame)
        if parser.data_to_send():  # Its pongs and its close. Ours go through the backlog.
            self._ending = self._ending or parser.close_sent
        return at + len(piece)

    def _next_turn(self) -> None:
        self._frames_parsed = 0
        if self._unparsed:
            self._read_on()

    def _read_on(self) -> None:
        self._unparsed = self._parse(self._unparsed)
        if not self._unparsed:
            self._wake()
            if not self.transport.is_closing():
                self.transport.resume_reading()

    def _accept(self, frame: Frame) -> None:
        payload = bytes(frame.data)
        frame.data = b""  # The parser keeps its last frame, for as long as the peer is idle.
        self._frames_parsed += 1
        self._in_parser -= len(frame_head(TEXT, len(payload))) + _MASK_BYTES + len(payload)
        if frame.opcode >= Opcode.CLOSE:
            if frame.opcode is Opcode.PING:
                self._pong(payload)
            return
        if not frame.fin or self._fragments is not None:
            self._fragments = self._fragments or bytearray()
            self._fragments += payload
            if not frame.fin:
                return
            payload, self._fragments = bytes(self._fragments), None
        self._add_message(payload)

    def _add_message(self, payload: bytes) -> None:
        # Binary messages are read as JSON too, so they must be UTF-8 like text.
        if payload.isascii() or _is_utf8(payload):
            self._messages.append(payload)
            self._messages_size += len(payload) + _MESSAGE_OVERHEAD
        else:
            self._ending = Close(CloseCode.INVALID_DATA, "a message must be UTF-8")

    def _more(self) -> asyncio.Future[None]:
        self._arrival = asyncio.get_running_loop().create_future()
        return self._arrival

    def _wake(self) -> None:
        arrival, self._arrival = self._arrival, None
        if arrival is not None and not arrival.done():
            arrival.set_result(None)

    # Writing

    def write(self, frames: bytes) -> None:
        """Send one or more whole frames, after those that wait."""
        if self._backlog is None:
            if len(frames) <= PIECE_BYTES:
                self.transport.write(frames)
                return
            self._backlog = Backlog()
        self._backlog.add(frames)
        self._feed(self._backlog)

    def unsent(self) -> int:
        """The bytes that wait for the peer to read."""
        size = self.transport.get_write_buffer_size()
        return size if self._backlog is None else size + self._backlog.size

    async def drained(self) -> None:
        if self._backlog is not None and not self.closed:
            await self._backlog.gone.wait()

    def ping(self) -> None:
        self._send(Opcode.PING, b"")

    def pause_writing(self) -> None:
        self._backlog = self._backlog or Backlog()
        self._backlog.paused = True

    def resume_writing(self) -> None:
        if self._backlog is not None:
            self._backlog.paused = False
            self._feed(self._backlog)

    def _feed(self, backlog: Backlog) -> None:
        backlog.feed(self.transport)
        if not backlog.paused:
            self._drop_backlog()

    def _drop_backlog(self) -> None:
        backlog, self._backlog = self._backlog, None
        if backlog is not None:
            backlog.gone.set()

    def _pong(self, payload: bytes) -> None:
        if self.closed:
            return
        if self._backlog is None:
            self._send(Opcode.PONG, payload)
        else:
            self._backlog.pong = frame_head(Opcode.PONG, len(payload)) + payload

    def _send(self, opcode: int, payload: bytes) -> None:
        if not self.transport.is_closing():
            self.write(frame_head(opcode, len(payload)) + payload)

    # Closing

    def close(self, code: int, reason: bytes = b"") -> None:
        """Send the close. The connection stays until the peer has answered it, or is cut."""
        if not self.closed:
            self.closed = True
            self._send(Opcode.CLOSE, code.to_bytes(2) + reason)
            self._wake()
            if self._backlog is not None:
                self._backlog.gone.set()

    async def finish(self, seconds: float) -> None:
        """Read on until the peer has closed too: cutting earlier could lose it our last frames."""
        try:
            async with asyncio.timeout(seconds):
                while not self.transport.is_closing():
                    if self.take() is None and not self.transport.is_closing():
                        await self._more()
        except TimeoutError:
            self.transport.abort()
        if self.transport.get_write_buffer_size():
            # A closed transport waits for its buffer to drain, which a stalled reader prevents.
            asyncio.get_running_loop().call_later(seconds, self.transport.abort)

    def _end(self, ending: Close) -> None:
        """Answer the peer's close with its own code, or say what was wrong with its frames."""
        code, reason = ending.code, ending.reason
        answering = ending is self._parser.close_rcvd
        if answering:
            code = CloseCode.NORMAL_CLOSURE if code == CloseCode.NO_STATUS_RCVD else code
            reason = ""
        elif code == CloseCode.MESSAGE_TOO_BIG:
            reason = _TOO_LARGE
        self.close(code, reason.encode("ascii", "replace")[: _SHORT - 2])
        if self._backlog is not None:
            self._backlog.flush(self.transport)
        if self._parser.close_rcvd is not None:
            self.transport.close()
        elif self.transport.can_write_eof() and not self.transport.is_closing():
            # What follows a mistake cannot be read as frames, and is dropped until the peer leaves.
            self.transport.write_eof()


def _is_utf8(payload: bytes) -> bool:
    try:
        payload.decode()
    except UnicodeDecodeError:
        return False
    return True
