"""Frames as RFC 6455 has them, however the network cuts them up."""

import asyncio
import logging
import random
import tracemalloc

import pytest

from horizon_py.gateway.websocket import WebSocket


class Transport:
    def __init__(self):
        self.written = b""
        self.closing = False
        self.reading = True

    def write(self, data):
        self.written += data

    def close(self):
        self.closing = True

    def is_closing(self):
        return self.closing

    def can_write_eof(self):
        return True

    def write_eof(self):
        self.closing = True

    def pause_reading(self):
        self.reading = False

    def resume_reading(self):
        self.reading = True


def frame(first, payload, mask=b"\x00\xa5\x01\xff"):
    size = len(payload)
    length = bytes([size]) if size < 126 else b"\x7e" + size.to_bytes(2) if size < 65536 else None
    length = length or b"\x7f" + size.to_bytes(8)
    masked = bytes(byte ^ mask[n % 4] for n, byte in enumerate(payload))
    return bytes([first, length[0] | 0x80]) + length[1:] + mask + masked


def test_messages_come_whole_wherever_the_bytes_are_cut():
    chance = random.Random(1)
    messages = [
        bytes(chance.choices(range(128), k=size)) for size in (0, 1, 125, 126, 65535, 65536, 70_001)
    ]
    stream = b"".join(frame(0x81, message) for message in messages)
    stream += frame(0x01, b"in ") + frame(0x89, b"hi") + frame(0x00, b"") + frame(0x80, b"parts")
    for most in (3, 200, 300_000):
        socket, taken, at = WebSocket(Transport(), 70_001), [], 0
        while at < len(stream):
            socket.data_received(stream[at : (at := at + chance.randint(1, most))])
            taken += iter(socket.take, None)
        assert taken == [*messages, b"in parts"]
        assert socket.transport.written == b"\x8a\x02hi"


def test_a_payload_that_looks_like_a_frame_is_not_taken_for_one():
    inner = frame(0x81, b"{}", mask=bytes(4))
    for outer in (frame(0x89, inner, mask=bytes(4)), frame(0x8A, inner, mask=bytes(4))):
        stream = outer + frame(0x81, b"1") + frame(0x81, b"2" * 126)
        for cut in range(len(stream)):
            socket = WebSocket(Transport(), 200)
            socket.data_received(stream[:cut])
            socket.data_received(stream[cut:])
            assert (list(iter(socket.take, None)), socket.closed) == ([b"1", b"2" * 126], False)


@pytest.mark.parametrize(
    ("stream", "code"),
    [
        (b"\x81\x02{}", 1002),
        (frame(0xC1, b"{}"), 1002),
        (frame(0x83, b"{}"), 1002),
        (frame(0x80, b"{}"), 1002),
        (frame(0x01, b"{") + frame(0x81, b"}"), 1002),
        (frame(0x09, b""), 1002),
        (frame(0x89, bytes(126)), 1002),
        (frame(0x81, bytes(201))[:4], 1009),
        (frame(0x81, bytes(201)), 1009),
        (frame(0x01, bytes(200)) + frame(0x80, b"1"), 1009),
        (frame(0x81, b'"\xff"'), 1007),
        (frame(0x01, b'"\xc3') + frame(0x80, b'"'), 1007),
        (frame(0x88, b""), 1000),
        (frame(0x88, b"\x03\xe8"), 1000),
        (frame(0x88, (4711).to_bytes(2) + "tschüs".encode()), 4711),
        (frame(0x88, b"\x03"), 1002),
        *((frame(0x88, code.to_bytes(2)), 1002) for code in (0, 999, 1005, 1006, 1015, 2999, 5000)),
        (frame(0x88, b"\x03\xe8\xff"), 1007),
    ],
)
def test_what_ends_a_socket(stream, code):
    socket = WebSocket(Transport(), 200)
    socket.data_received(stream + frame(0x81, b"{}"))
    assert socket.take() is None
    written = socket.transport.written
    assert (written[0], int.from_bytes(written[2:4]), socket.transport.closing) == (
        0x88,
        code,
        True,
    )


def test_the_messages_before_a_close_are_still_taken():
    socket = WebSocket(Transport(), 200)
    socket.data_received(frame(0x01, b'"\xc3') + frame(0x80, b'\xa9"') + frame(0x88, b""))
    assert (socket.take(), socket.closed) == ('"é"'.encode(), False)
    assert (socket.take(), socket.closed) == (None, True)


def test_the_latest_pong_overtakes_a_backlog_between_two_frames():
    class Narrow(Transport):
        def write(self, data):
            super().write(data)
            socket.pause_writing()

    socket = WebSocket(Narrow(), 200)
    first, second = b"1" * 200_000, b"2" * 200_000
    socket.write(first)
    socket.write(second)
    socket.data_received(frame(0x89, b"old") + frame(0x89, b"new"))
    for _ in range(20):
        socket.resume_writing()
    assert socket.transport.written == first + b"\x8a\x03new" + second


async def test_a_flood_of_frames_is_parsed_over_many_turns_and_only_as_it_is_taken():
    socket = WebSocket(Transport(), 200)
    socket.data_received(frame(0x89, b"") * 20_000 + frame(0x81, b"") * 20_000)
    assert 0 < len(socket.transport.written) < 2 * 5000
    for _ in range(100):
        await asyncio.sleep(0)
    assert (len(socket.transport.written), socket.transport.reading) == (2 * 20_000, False)
    assert [await socket.receive() for _ in range(20_000)] == [b""] * 20_000
    assert socket.transport.reading


def test_an_idle_socket_keeps_nothing_of_its_last_message_and_logs_none(caplog):
    caplog.set_level(logging.DEBUG)
    message, transport = frame(0x81, b"secret" * 10_000), Transport()
    tracemalloc.start()
    try:
        sockets = [WebSocket(transport, 100_000) for _ in range(100)]
        for socket in sockets:
            socket.data_received(message)
            assert len(socket.take()) == 60_000
        assert tracemalloc.get_traced_memory()[0] / len(sockets) < 2048
    finally:
        tracemalloc.stop()
    assert not caplog.text
