"""A project folder with its store, and the processes and clients that a test starts on it."""

import asyncio
import re
import time
from contextlib import asynccontextmanager

import aiohttp

from tests.faults.raw import RawSocket
from tests.support.commands import hz
from tests.support.server import ServerProcess, token_for
from tests.support.wire import Client, eventually

OPEN_SCHEMA = """
[collections.notes]
indexes = ["kind"]
[collections.calm]

[groups.default.rules.read_notes]
template = "collection('notes').anyRead()"
[groups.default.rules.write_notes]
template = "collection('notes').anyWrite()"
[groups.default.rules.read_calm]
template = "collection('calm').anyRead()"
[groups.default.rules.write_calm]
template = "collection('calm').anyWrite()"
"""


class Site:
    def __init__(self, folder, *store_flags):
        self.folder = folder
        self.store_flags = store_flags
        self.server = None
        """The gateway that was started last."""
        self._servers = []
        self._clients = []
        folder.mkdir()

    async def hz(self, *arguments, **options):
        return await asyncio.to_thread(
            hz, *arguments, *self.store_flags, cwd=self.folder, **options
        )

    async def apply(self, schema, *flags):
        return await self.hz("schema", "apply", "-", *flags, stdin=schema.encode())

    def prepare(self, schema, *flags):
        """A gateway that is not started yet. Limits are given as flags."""
        own = ["--metrics", "public", "--allow-unauthenticated", "yes", "--allow-anonymous", "yes"]
        if schema is not None:
            (self.folder / "schema.toml").write_text(schema)
            own += ["--schema-file", self.folder / "schema.toml"]
        self.server = self.add(ServerProcess(self.folder, *self.store_flags, *own, *flags))
        return self.server

    def add(self, server):
        """A process that ends with the test."""
        self._servers.append(server)
        return server

    async def serve(self, schema=OPEN_SCHEMA, *flags):
        return await asyncio.to_thread(self.prepare(schema, *flags).start)

    async def connect(self, token=None, server=None, **options):
        client = await Client.connect((server or self.server).url, token, **options)
        self._clients.append(client)
        return client

    async def admin(self, server=None):
        return await self.connect(token_for("admin"), server)

    async def raw(self, token=None):
        self._clients.append(raw := await RawSocket.connect(self.server.port, token))
        return raw

    async def metrics(self):
        async with (
            aiohttp.ClientSession() as http,
            http.get(f"{self.server.url}/horizon/metrics") as reply,
        ):
            text = await reply.text()
        found = re.findall(r"^(?:horizon_|process_)(\S+) (\S+)$", text, re.MULTILINE)
        return {name: float(value) for name, value in found}

    async def memory(self):
        return (await self.metrics())["resident_memory_bytes"]

    async def shows(self, seconds=60, **expected):
        """Wait until the metrics have these values."""
        seen = {}

        async def matches():
            metrics = await self.metrics()
            seen.update({name: metrics[name] for name in expected})
            await asyncio.sleep(0 if seen == expected else 0.1)
            return seen == expected

        try:
            await eventually(matches, seconds)
        finally:
            assert seen == expected

    async def close(self):
        """Every test also checks that no gateway has logged a traceback."""
        started = [server for server in self._servers if server.process]
        for server in started:
            server.kill()
        for client in self._clients:
            await client.close()
        for server in started:
            assert "Traceback" not in server.log, server.log[-6000:]


@asynccontextmanager
async def bystander(client):
    """Writes and reads back while the block runs, never refused. Gives each request's seconds."""
    times = []
    over = asyncio.Event()

    async def timed(request):
        began = time.monotonic()
        result = await request
        times.append(time.monotonic() - began)
        return result

    async def work():
        while not (over.is_set() and times):
            doc = {"id": f"bystander {id(client)}", "turn": len(times)}
            await timed(client.put("calm", doc))
            assert await timed(client.fetch("calm", find={"id": doc["id"]})) == [doc]
            await asyncio.sleep(0.01)

    task = asyncio.create_task(work())
    try:
        yield times
    finally:
        over.set()
        await task


async def fill(client, count, size=0, collection="notes", **fields):
    step = max(1, min(2000, 2_000_000 // (size + 1)))
    for start in range(0, count, step):
        ids = range(start, min(start + step, count))
        await client.put(collection, *({"id": n, "text": "x" * size, **fields} for n in ids))


def by_id(rows):
    return {row["id"]: row for row in rows}


async def converges(watch, client, collection="notes", **options):
    """Wait until a watch equals a fresh fetch, and return those rows. Writes must have stopped."""
    rows = await client.fetch(collection, **options)
    form = list if "order" in options else by_id
    await eventually(lambda: watch.error or form(watch.rows) == form(rows), 60)
    assert watch.error is None
    return rows
