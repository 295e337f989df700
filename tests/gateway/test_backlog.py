"""Readers who are slower than the server, with and without TLS, on both event loops."""

import asyncio
import json
import ssl

import pytest
import uvloop
from websockets.asyncio.client import connect

from horizon_py.store.sqlite.store import SqliteStore
from tests.support.commands import hz
from tests.support.server import DEV, Gateway

WATCHES, ROW_BYTES = 20, 1_000_000


class TlsGateway(Gateway):
    async def connect(self, token=None):
        return await super().connect(token, ssl=False)


async def read_slowly(folder, secure):
    """Two writes each give the reader more than may wait. Gives how many rows beat the pong."""
    store = SqliteStore(folder / "data.sqlite", owner=True)
    await store.open(create=True)
    files = {"cert_file": folder / "horizon-cert.pem", "key_file": folder / "horizon-key.pem"}
    gateway = TlsGateway(store, folder, secure=secure, **files, **DEV)
    await gateway.start()
    tls = ssl.create_default_context(cafile=files["cert_file"]) if secure else None
    address = f"{gateway.url}/horizon".replace("http", "ws")
    try:
        async with connect(address, ssl=tls, max_size=None, max_queue=1, proxy=None) as reader:
            await reader.send('{"request_id": 0, "method": "unauthenticated"}')
            for n in range(WATCHES):
                options = {"collection": "notes", "find": {"id": 1}}
                watch = {"request_id": n + 1, "type": "subscribe", "options": options}
                await reader.send(json.dumps(watch))
            for _ in range(WATCHES + 1):
                assert "error" not in json.loads(await reader.recv())
            await gateway.admin.put("notes", {"id": 1, "turn": 1, "text": "x" * ROW_BYTES})
            pong, before_pong, taken, current = await reader.ping(), 0, 0, set()
            while len(current) < WATCHES:
                frame = json.loads(await reader.recv())
                assert "error" not in frame, frame
                if not frame["data"]:
                    continue  # It only says that no more is coming.
                row = frame["data"][-1]["new_val"]
                assert len(row["text"]) == ROW_BYTES
                if row["turn"] == 2:
                    current.add(frame["request_id"])
                before_pong += not pong.done()
                if (taken := taken + 1) == 3:
                    await gateway.admin.put("notes", {"id": 1, "turn": 2}, verb="update")
                if taken < 10:
                    await asyncio.sleep(1 / 3)
            return before_pong
    finally:
        await gateway.stop()
        await store.close()


@pytest.mark.parametrize(
    ("secure", "run"), [(True, asyncio.run), (True, uvloop.run), (False, uvloop.run)]
)
def test_a_steady_reader_is_served_and_its_ping_is_answered(tmp_path, secure, run):
    if secure:
        hz("create-cert", cwd=tmp_path)
    assert run(read_slowly(tmp_path, secure)) < WATCHES - 4
