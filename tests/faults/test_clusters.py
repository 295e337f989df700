"""A cluster's ordinary days: new replicas, a stopped node, and a node that is cut off."""

import asyncio
import time
from contextlib import suppress

import pytest

from tests.faults.conftest import rethinkdb_site
from tests.faults.scale import SOAK, figure, scaled
from tests.faults.site import bystander, converges
from tests.support.commands import free_port
from tests.support.rethinkdb import RethinkServer, r
from tests.support.wire import WireError, eventually

BY_KIND = {"find_all": [{"kind": 1}]}


@pytest.fixture
def start_node(tmp_path):
    nodes = []

    async def start(name, *flags, cluster_port=0):
        nodes.append(node := RethinkServer(tmp_path / name, ("--server-name", name, *flags)))
        node.cluster_port = cluster_port
        return await asyncio.to_thread(node.start)

    yield start
    for node in nodes:
        if node.process:
            node.kill()


@pytest.fixture
async def new_site(tmp_path):
    sites = []

    def make(*nodes):
        sites.append(rethinkdb_site(tmp_path / f"site{len(sites)}", *nodes))
        return sites[-1]

    yield make
    for site in sites:
        await site.close()


async def ask(node, term):
    def run():
        with node.connect(db="app") as connection:
            return term.run(connection)

    return await asyncio.to_thread(run)


async def has_servers(node, count):
    async def is_so():
        return await ask(node, r.db("rethinkdb").table("server_status").count()) == count

    await eventually(is_so, 90)


async def place(node, table, *servers):
    """The first server gets the primary replica."""
    shards = [{"primary_replica": servers[0], "replicas": list(servers)}]
    assert not (await ask(node, r.table(table).config().update({"shards": shards})))["errors"]


async def code_of(request):
    try:
        await request
    except WireError as error:
        return error.code
    return None


@pytest.fixture
async def pair(start_node, new_site, open_schema):
    """Two nodes, and a gateway whose tables are all on the first."""
    first = await start_node("first")
    site = new_site(first)
    await site.serve(open_schema)
    second = await start_node("second", "--join", f"127.0.0.1:{first.cluster_port}")
    await has_servers(first, 2)
    return first, second, site


@pytest.mark.timeout(400)
async def test_nobody_notices_a_replica_that_builds_its_indexes(pair, new_site):
    first, _, site = pair
    rows = r.range(scaled(6_000, 200_000)).map(lambda n: {"id": n, "kind": n.mod(1000)})
    await ask(first, r.table("notes").insert(rows, durability="soft"))
    client = await site.connect()
    watch = await client.watch("notes", **BY_KIND)
    await ask(first, r.table("notes").reconfigure(shards=1, replicas=2))
    all_ready = r.table("notes").status()["status"]["all_replicas_ready"]
    index_ready = r.table("notes").index_status()[0]["ready"]
    latecomer = new_site(first)
    starting = asyncio.create_task(latecomer.serve(None))
    slowest = turns = unready = 0
    while turns < 20 or not await ask(first, all_ready.and_(index_ready)):
        turns += 1
        unready += not await ask(first, index_ready)
        began = time.monotonic()
        await client.put("notes", {"id": f"new {turns}", "kind": 1})
        assert f"new {turns}" in await client.ids("notes", **BY_KIND)
        slowest = max(slowest, time.monotonic() - began)
        await asyncio.sleep(0.05)
    await starting
    assert await converges(watch, await latecomer.connect(), **BY_KIND)
    assert unready or not SOAK
    figure("a new replica", f"slowest write and fetch {slowest:.2f} s; {unready} turns not ready")


@pytest.mark.timeout(400)
async def test_a_stopped_node_takes_down_only_its_own_tables(pair, new_site, open_schema):
    first, second, site = pair
    await place(first, "notes", "second")
    await ask(first, r.db("app").wait(timeout=60))
    client = await site.connect()
    await client.put("notes", {"id": 1, "kind": 1})
    watch = await client.watch("notes", **BY_KIND)
    async with bystander(client):
        await asyncio.to_thread(second.stop)
        await eventually(lambda: "does not answer for the table notes" in site.server.log, 60)
        latecomer = new_site(first)
        await latecomer.serve(open_schema)
        clients = [client, await latecomer.connect()]
        for one in clients:
            assert await code_of(one.fetch("notes", **BY_KIND)) == "unavailable"
            assert await code_of(one.fetch("notes", find={"id": 1})) == "unavailable"
            assert await one.fetch("calm")
        if "transactions" in open_schema:  # The journal must not take what cannot be applied.
            (result,) = await client.write("insert", "notes", {"id": 9})
            assert result["code"] == "unavailable"
        assert "bystander" in await site.hz("export", "--collection", "calm")
        # New rules still arrive.
        assert await code_of(clients[1].fetch("users")) == "not_permitted"
        new_rule = {"rules": {"read_users": {"template": "collection('users').anyRead()"}}}
        await ask(first, r.table("hz_groups").get("default").update(new_rule))

        async def is_allowed():
            return not await code_of(clients[1].fetch("users"))

        await eventually(is_allowed, 30)
        await asyncio.to_thread(second.start)
        await ask(first, r.table("notes").wait(timeout=60))
        await ask(first, r.table("notes").insert({"id": 2, "kind": 1}))
        await converges_to(watch, [1, 2])

        async def is_served():
            return not await code_of(clients[1].fetch("notes", **BY_KIND))

        await eventually(is_served, 30)
    assert "Waiting for the database" not in site.server.log


class Relay:
    """Stands in front of a node's cluster port, and can silence the links that pass through it."""

    def __init__(self, target):
        self.target = target
        self.port = free_port()
        self.silences = lambda greeting: False
        """Is given the first bytes of each link, in which the node that made it names itself."""
        self._writers = []

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)

    def close(self):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()

    async def _serve(self, reader, writer):
        greeting = bytearray()

        async def pump(source, sink, seen):
            with suppress(OSError):
                while data := await source.read(65536):
                    seen += data[: max(0, 400 - len(seen))]
                    if not self.silences(greeting):
                        sink.write(data)
            if not self.silences(greeting):
                sink.transport.abort()

        self._writers.append(writer)
        try:
            back, onward = await asyncio.open_connection("127.0.0.1", self.target)
        except OSError:
            writer.transport.abort()
            return
        self._writers.append(onward)
        await asyncio.gather(pump(reader, onward, greeting), pump(back, writer, bytearray()))


@pytest.mark.timeout(400)
async def test_a_gateway_leaves_a_node_that_is_cut_off(start_node, new_site, open_schema):
    relays, nodes = [Relay(free_port()) for _ in range(3)], []
    try:
        for number, relay in enumerate(relays):
            await relay.start()
            flags = ["--canonical-address", f"127.0.0.1:{relay.port}"]
            flags += ["--join", f"127.0.0.1:{relays[0].port}"] * bool(number)
            nodes.append(await start_node(f"node{number}", *flags, cluster_port=relay.target))
        await has_servers(nodes[0], 3)
        site = new_site(*nodes[:2])
        await site.serve(open_schema, "--replicas", 3)
        await ask(nodes[0], r.db("app").wait(timeout=60))
        client = await site.connect()
        await client.put("notes", {"id": 1, "kind": 1})
        watch = await client.watch("notes", **BY_KIND)

        with nodes[0].connect() as connection:
            lonely = bytes.fromhex(connection.server()["id"].replace("-", ""))
        relays[0].silences = lambda greeting: True
        for relay in relays[1:]:
            relay.silences = lambda greeting: lonely in greeting
        began = time.monotonic()
        await has_servers(nodes[0], 1)
        await ask(nodes[2], r.db("app").wait(wait_for="ready_for_writes", timeout=120))
        await ask(nodes[2], r.table("notes").insert({"id": 2, "kind": 1}))
        await converges_to(watch, [1, 2])
        await client.put("notes", {"id": 3, "kind": 1})
        figure("a node cut off", f"served again after {time.monotonic() - began:.1f} s")
        assert f"Moving to RethinkDB at 127.0.0.1:{nodes[1].port}" in site.server.log

        # A command whose first host is that node moves on too.
        assert len((await site.hz("export", "--collection", "notes")).splitlines()) == 3
    finally:
        for relay in relays:
            relay.close()


async def converges_to(watch, ids):
    await eventually(lambda: watch.error or sorted(row["id"] for row in watch.rows) == ids, 90)
    assert watch.error is None
