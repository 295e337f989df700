"""Taking in connections."""

import asyncio
import errno
import socket
from contextlib import ExitStack

import pytest

from horizon_py.gateway.ports import Ports
from tests.support.wire import eventually


@pytest.fixture
async def port():
    """An address, and the transports of the connections that were made to it."""
    made = []

    class Noting(asyncio.Protocol):
        def connection_made(self, transport):
            made.append(transport)

    ports = Ports(Noting, None, 1)
    (listening,) = await ports.listen("127.0.0.1", 0, reuse_port=False)
    yield listening.getsockname(), made
    await ports.close()
    for transport in made:
        transport.close()


def test_a_crowd_gets_in_within_a_few_turns_of_uvloop():
    async def main():
        made = []
        ports = Ports(lambda: made.append(asyncio.Protocol()) or made[-1], None, 1)
        (listening,) = await ports.listen("127.0.0.1", 0, reuse_port=False)
        with ExitStack() as clients:
            for _ in range(60):
                clients.enter_context(socket.create_connection(listening.getsockname()))
            for _ in range(10):
                await asyncio.sleep(0)
            count = len(made)
        await ports.close()
        await asyncio.sleep(0.05)
        return count

    assert pytest.importorskip("uvloop").run(main()) == 60


async def test_connections_wait_while_no_file_can_be_opened(port, monkeypatch, caplog):
    address, made = port

    def refuse(self):
        raise OSError(errno.EMFILE, "Too many open files")

    with socket.create_connection(address):
        with monkeypatch.context() as patch:
            patch.setattr(socket.socket, "accept", refuse)
            await eventually(lambda: caplog.messages)
            for _ in range(20):
                await asyncio.sleep(0)
        assert caplog.messages == ["New connections must wait: Too many open files"]
        await eventually(lambda: made)
