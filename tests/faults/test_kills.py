"""`kill -9` of the gateway under write load, and races between processes."""

import asyncio
import itertools
import json
import random
import time
from contextlib import asynccontextmanager, suppress

from horizon_py.engine.write.constraints.cascades import MOST_ROWS
from horizon_py.engine.write.importing import importing
from horizon_py.protocol.limits import Limits
from horizon_py.store.sqlite.store import SqliteStore
from tests.faults.scale import SEED, figure, scaled
from tests.faults.site import by_id, fill
from tests.support.server import token_for
from tests.support.wire import Client, eventually

WRITERS = 4
CONSTRAINED = """
[collections.names]
unique = [["name"]]
[collections.spaces]
[collections.tasks]
references.ws = {to = "spaces", on_delete = "cascade"}
[collections.notes]
references.task = {to = "tasks", on_delete = "cascade"}
"""


class Ledger:
    def __init__(self):
        self.ids = itertools.count()
        self.acknowledged = {}
        self.adds_sent = self.adds_acknowledged = 0

    async def write_until_cut_off(self, client, rng):
        try:
            while True:
                ids = itertools.islice(self.ids, rng.randint(1, 5))
                docs = [{"id": n, "kind": n % 7, "text": "x" * rng.randrange(300)} for n in ids]
                await client.put("notes", *docs, verb="insert")
                self.acknowledged.update(by_id(docs))
                self.adds_sent += 1
                await client.put("calm", {"id": "sum", "n": {"$hz_add$": 1}}, verb="upsert")
                self.adds_acknowledged += 1
        except ConnectionError:
            await client.close()


async def test_every_acknowledged_write_outlives_the_gateway(site):
    rng, ledger, kills = random.Random(SEED), Ledger(), scaled(3, 100)
    server = await site.serve()
    for _ in range(kills):
        clients = [await Client.connect(server.url) for _ in range(WRITERS)]
        before = ledger.adds_acknowledged
        writers = [asyncio.create_task(ledger.write_until_cut_off(c, rng)) for c in clients]
        await eventually(lambda before=before: ledger.adds_acknowledged > before)
        await asyncio.sleep(rng.uniform(0, 0.15))
        server.kill()
        await asyncio.gather(*writers)
        assert "Traceback" not in server.log
        await asyncio.to_thread(server.start)

    client = await site.connect()
    stored = by_id(await client.fetch("notes"))
    assert [n for n, doc in ledger.acknowledged.items() if stored.get(n) != doc] == []
    indexed = await client.ids("notes", find_all=[{"kind": kind} for kind in range(7)])
    assert sorted(indexed) == sorted(stored)
    (counter,) = await client.fetch("calm")
    assert ledger.adds_acknowledged <= counter["n"] <= ledger.adds_sent
    writes = len(ledger.acknowledged) + ledger.adds_acknowledged
    figure(f"kills on {site.kind}", f"{kills} kills, {writes} acknowledged writes, none lost")


async def test_a_kill_leaves_no_duplicate_and_holds_no_value(site):
    server = await site.serve(CONSTRAINED)
    admin, names = await site.admin(), itertools.count()

    async def take_names():
        client = await Client.connect(server.url, token_for("admin"))
        with suppress(ConnectionError):
            while True:
                await client.write("insert", "names", {"name": next(names) // 2})
        await client.close()

    takers = [asyncio.create_task(take_names()) for _ in range(8)]
    await eventually(lambda: admin.fetch("names", limit=1))
    server.kill()
    await asyncio.gather(*takers)
    await asyncio.to_thread(server.start)

    admin, wanted = await site.admin(), range(next(names) // 2 + 1)
    # A value that was still held would outlast this timeout.
    said = await admin.write("insert", "names", *({"name": n} for n in wanted), timeout=3000)
    assert {result.get("code") for result in said} == {None, "not_unique"}
    assert sorted(row["name"] for row in await admin.fetch("names")) == list(wanted)


async def kill_in_a_cascade(site, tasks):
    """Remove a space with so many tasks, and kill the gateway when the first of them has gone."""
    server = await site.serve(CONSTRAINED)
    admin = await site.admin()
    await admin.put("spaces", {"id": 1}, {"id": 2})
    await fill(admin, tasks, collection="tasks", ws=1)
    await admin.put("tasks", {"id": "kept", "ws": 2})
    await admin.put("notes", *({"task": n} for n in range(0, tasks, 10)))
    await admin.put("notes", {"id": "kept", "task": "kept"})
    first = await admin.watch("tasks", find={"id": 0})
    await admin.start({"type": "remove", "options": {"collection": "spaces", "data": [{"id": 1}]}})
    await first.shows([])
    server.kill()


async def test_a_cascade_of_ordinary_size_is_whole_after_a_kill(site):
    await kill_in_a_cascade(site, scaled(1000, MOST_ROWS * 9 // 10))
    # No gateway runs, so nothing but the first transaction has removed any row.
    for collection, id in (("spaces", 2), ("tasks", "kept"), ("notes", "kept")):
        assert await exported_ids(site, collection) == [id]


async def test_a_larger_cascade_is_finished_after_a_kill(site):
    await kill_in_a_cascade(site, MOST_ROWS + scaled(2500, 15_000))
    assert await exported_ids(site, "spaces") == [2]
    left = len(await exported_ids(site, "tasks")) - 1
    assert left > 0
    began = time.monotonic()
    await asyncio.to_thread(site.server.start)
    admin = await site.admin()

    async def is_finished():
        await asyncio.sleep(0.1)
        return [await admin.ids(name, limit=2) for name in ("tasks", "notes")] == [["kept"]] * 2

    await eventually(is_finished, 60)
    seconds = time.monotonic() - began
    figure(f"a kill in a cascade on {site.kind}", f"{left} rows left, gone after {seconds:.0f} s")


async def exported_ids(site, collection):
    lines = (await site.hz("export", "--collection", collection)).splitlines()
    return [json.loads(line)["id"] for line in lines]


@asynccontextmanager
async def second_process(site):
    """A way to write from another process: a gateway, or on the embedded store an import."""
    if site.kind == "rethinkdb":
        client = await site.admin(await site.serve(None))
        yield lambda verb, collection, doc: client.write(verb, collection, doc)
        return
    store = SqliteStore(site.folder / ".hz" / "data.sqlite", owner=False)
    await store.open(create=False)
    try:
        async with importing(store, Limits()) as importer:
            yield lambda verb, collection, doc: importer.write(collection, verb, [doc])
    finally:
        await store.close()


async def test_racing_processes_keep_the_constraints(site):
    await site.serve(CONSTRAINED)
    admin, rng = await site.admin(), random.Random(SEED)

    async def soon(write, *what):
        await asyncio.sleep(rng.uniform(0, 0.015))
        (result,) = await write(*what)
        return result.get("code", "ok")

    async with second_process(site) as other:
        for n in range(scaled(10, 300)):
            writers = [admin.write, other] * 3
            said = await asyncio.gather(*(soon(w, "insert", "names", {"name": n}) for w in writers))
            assert sorted(said) == ["not_unique"] * 5 + ["ok"]
            await admin.put("spaces", {"id": n})
            removal, *children = await asyncio.gather(
                soon(writers[n % 2], "remove", "spaces", {"id": n}),
                *(soon(write, "insert", "tasks", {"ws": n}) for write in writers),
            )
            assert removal == "ok" and set(children) <= {"ok", "bad_reference"}
    await (await admin.watch("tasks")).shows([])
