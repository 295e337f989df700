"""RethinkDB killed, frozen, or short of a node."""

import asyncio
import itertools
import time

import pytest

from tests.faults.conftest import rethinkdb_site
from tests.faults.scale import figure, scaled, within
from tests.faults.site import by_id, converges
from tests.support.commands import freeze
from tests.support.rethinkdb import r
from tests.support.server import token_for
from tests.support.wire import WireError, eventually

WINDOW = {"order": [["id"], "descending"], "limit": 5}
STAFF_RULE = """
[collections.secrets]
[groups.staff.rules.read]
template = "collection('secrets').anyRead()"
"""
READS_FOR_EVER = """
from pathlib import Path
from horizon_py import function

@function(atomic=True)
async def read(call, flag: str):
    while await call.admin("users").find("admin").fetch():
        Path(flag).touch()
"""


@pytest.fixture
async def fragile(own_rethinkdb, tmp_path):
    site = rethinkdb_site(tmp_path / "app", own_rethinkdb)
    yield site
    await site.close()


async def outcome(client, verb, collection, doc):
    """None for a write that was acknowledged, or else its error's code."""
    try:
        (result,) = await client.write(verb, collection, doc)
    except WireError as error:
        result = error.frame
    if "error" in result:
        assert result["code"] in ("unavailable", "outcome_unknown", "timed_out"), result
        assert result["retry"] == (result["code"] != "outcome_unknown")
    return result.get("code")


class Load:
    """Inserts and atomic additions, with a record of what the server said of each."""

    def __init__(self, clients):
        self.inserts, self.adds = {}, []
        self._ids = itertools.count()
        self._over = False
        self._added = dict.fromkeys(clients, 0)
        self._tasks = [asyncio.create_task(self._write(client)) for client in clients]

    async def _write(self, client):
        while not self._over:
            n = next(self._ids)
            self.inserts[n] = await outcome(client, "insert", "notes", {"id": n, "kind": n % 3})
            addition = {"id": "sum", "n": {"$hz_add$": 1}}
            self.adds.append(await outcome(client, "upsert", "calm", addition))
            self._added[client] += self.adds[-1] is self.inserts[n] is None
            await asyncio.sleep(0.1 if self.adds[-1] else 0.01)

    async def progresses(self, count=5):
        """Wait until every client has made so many more inserts and additions."""
        start = dict(self._added)

        def reached():
            return all(self._added[client] >= before + count for client, before in start.items())

        await eventually(lambda: reached() or any(task.done() for task in self._tasks), 120)

    async def stop(self):
        self._over = True
        await asyncio.gather(*self._tasks)

    async def check(self, client):
        stored = by_id(await client.fetch("notes"))
        for n, code in self.inserts.items():
            assert code == "outcome_unknown" or (n in stored) == (code is None), (n, code)
        (counter,) = await client.fetch("calm")
        sure, unsure = self.adds.count(None), self.adds.count("outcome_unknown")
        assert sure <= counter["n"] <= sure + unsure
        inserts = list(self.inserts.values()).count(None)
        return f"{inserts} inserts kept; counter {counter['n']} for {sure} sure, {unsure} unknown"


async def open_watches(client):
    reads = [("notes", {}), ("notes", WINDOW), ("notes", {"find_all": [{"kind": 1}]}), ("calm", {})]
    return [(await client.watch(name, **options), name, options) for name, options in reads]


async def all_converge(watches, client):
    for watch, name, options in watches:
        assert await converges(watch, client, name, **options)


async def test_sockets_and_watches_outlast_kills_and_freezes(fragile, own_rethinkdb, open_schema):
    await fragile.serve(open_schema)
    reader = await fragile.connect()
    watches = await open_watches(reader)
    load = Load([await fragile.connect() for _ in range(3)])
    outages = {
        "killed": (own_rethinkdb.kill, own_rethinkdb.start, 1),
        "frozen": (lambda: freeze(own_rethinkdb.process), own_rethinkdb.thaw, 4),
    }
    slowest = dict.fromkeys(outages, 0)
    for kind in list(outages) * scaled(1, 3):
        begin, end, _ = outages[kind]
        await load.progresses()
        begin()
        began = time.monotonic()
        with pytest.raises(WireError) as caught:
            await reader.fetch("notes")
        slowest[kind] = max(slowest[kind], time.monotonic() - began)
        assert (caught.value.code, caught.value.frame["retry"]) == ("unavailable", True)
        await fragile.shows(ready=0, connections=4, watches=len(watches))
        with pytest.raises(WireError, match="database is down"):
            await reader.watch("notes")
        await asyncio.to_thread(end)
    await load.progresses()
    await load.stop()
    figure("outages", await load.check(reader))
    await all_converge(watches, reader)
    for kind, seconds in slowest.items():
        within(f"first error, RethinkDB {kind}", seconds, outages[kind][2])


async def test_what_changed_during_an_outage_applies_before_anything_is_served(
    fragile, own_rethinkdb, open_schema
):
    await fragile.serve(open_schema + STAFF_RULE)
    admin = await fragile.admin()
    names = ("deleted", "demoted", "kept")
    await admin.put("users", *({"id": name, "groups": ["staff"]} for name in names))
    deleted, demoted, kept = [await fragile.connect(token_for(name)) for name in names]
    watches = [await client.watch("secrets") for client in (deleted, demoted, kept)]
    visitor = await fragile.connect()
    visitors_watch = await visitor.watch("notes")

    # The database comes back on another port, where the gateway cannot see it change.
    own_rethinkdb.kill()
    port, own_rethinkdb.port = own_rethinkdb.port, 0
    await asyncio.to_thread(own_rethinkdb.start)
    with own_rethinkdb.connect(db="app") as connection:
        r.db("app").wait(timeout=60).run(connection)
        r.table("users").get("deleted").delete().run(connection)
        r.table("users").get("demoted").update({"groups": []}).run(connection)
        r.table("hz_groups").get("default").delete().run(connection)
        for name in ("secrets", "notes"):
            r.table(name).insert({"id": "classified"}).run(connection)
    own_rethinkdb.kill()
    own_rethinkdb.port = port

    async def pester(client, collection):
        while True:
            with pytest.raises((WireError, ConnectionError)) as caught:
                await client.fetch(collection)
            if (code := getattr(caught.value, "code", "user_deleted")) != "unavailable":
                return code
            await asyncio.sleep(0.005)

    asking = [pester(deleted, "secrets"), pester(demoted, "secrets"), pester(visitor, "notes")]
    _, *codes = await asyncio.gather(asyncio.to_thread(own_rethinkdb.start), *asking)
    assert codes == ["user_deleted", "not_permitted", "not_permitted"]
    await watches[2].shows(["classified"])
    await deleted.closed()
    for watch in (watches[1], visitors_watch):
        assert (await watch.fails()).code == "not_permitted"
    for client in (deleted, demoted, visitor):
        assert "classified" not in str(client.frames)


@pytest.mark.timeout(400)
async def test_two_gateways_outlast_a_node_of_three(cluster, tmp_path, open_schema):
    sites = [
        rethinkdb_site(tmp_path / "first", *cluster),
        rethinkdb_site(tmp_path / "second", *reversed(cluster)),
    ]
    try:
        await sites[0].apply(open_schema, "--shards", 2, "--replicas", 3)
        await asyncio.gather(*(site.serve(None) for site in sites))
        with cluster[1].connect(db="app") as connection:
            r.db("app").wait(timeout=60).run(connection)
            shards = r.table("notes").config()["shards"].run(connection)
            assert [len(shard["replicas"]) for shard in shards] == [3, 3]
        readers = [await site.connect() for site in sites]
        watches = [await open_watches(reader) for reader in readers]
        load = Load([await site.connect() for site in sites * 2])
        await load.progresses(scaled(5, 50))
        cluster[0].kill()  # The one that the first gateway uses.
        began = time.monotonic()
        await load.progresses()
        pause = time.monotonic() - began
        with cluster[1].connect() as connection:
            every_shard = r.db("app").wait(wait_for="ready_for_writes", timeout=120)
            await asyncio.to_thread(every_shard.run, connection)
        for site in sites:
            await site.shows(120, ready=1)
        await load.progresses(scaled(5, 50))
        await load.stop()
        for reader, some in zip(readers, watches, strict=True):
            summary = await load.check(reader)
            await all_converge(some, reader)
        figure("a node of three killed", f"writes went on after {pause:.1f} s; {summary}")
    finally:
        for site in sites:
            await site.close()


async def test_an_outage_during_an_atomic_function_is_no_fault_of_its_code(
    fragile, own_rethinkdb, tmp_path
):
    reached = tmp_path / "reached"
    (functions := tmp_path / "functions.py").write_text(READS_FOR_EVER)
    await fragile.serve("transactions = true", "--functions", functions)
    admin = await fragile.admin()
    answer = asyncio.create_task(admin.request("call", name="read", args={"flag": str(reached)}))
    await eventually(reached.exists)
    own_rethinkdb.kill()
    with pytest.raises(WireError) as caught:
        await answer
    assert (caught.value.code, caught.value.frame["retry"]) == ("unavailable", True)
