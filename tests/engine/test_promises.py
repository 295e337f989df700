"""What a client may rely on, under races."""

import asyncio

import pytest

from horizon_py.store.base import Change
from tests.support.wire import VERSION, eventually

CREATE_ONLY = """
[collections.c]
[groups.default.rules.create]
template = "collection('c').store(any())"
validator = "(context, before, after) => before === null"
[groups.default.rules.update]
template = "collection('c').update(any())"
validator = "(context, before, after) => before.owner === context.id"
"""


async def test_a_new_watch_reflects_every_acknowledged_write(serve):
    gateway = await serve("[collections.c]")
    client = gateway.admin
    await client.watch("c")
    for n in range(40):
        await client.put("c", {"id": 1, "n": n})
        watch = await client.watch("c")
        assert watch.changes[0]["new_val"]["n"] == n
        await watch.end()


async def test_an_earlier_change_is_not_taken_for_a_writes_echo(serve, monkeypatch):
    gateway = await serve("[collections.c]")
    client, store, held = gateway.admin, gateway.store, []
    first, second = {"id": 1, "n": 1}, {"id": 1, "n": 2}
    await store.commit("c", [Change(None, first)])
    follow, listeners = store.follow, []

    def lagging(collection, on_changes, on_lost):
        listeners.append(on_changes)
        return follow(collection, held.extend, on_lost)

    monkeypatch.setattr(store, "follow", lagging)
    await client.watch("c")
    for change in (Change(first, None), Change(None, second)):
        await store.commit("c", [change])
    removal = asyncio.create_task(client.put("c", {"id": 1}, verb="remove"))
    await eventually(lambda: len(held) == 3)
    listeners[0](held[:2])
    assert not (await asyncio.wait([removal], timeout=0.3))[0]
    listeners[0](held[2:])
    await removal
    assert (await client.watch("c")).ids == []


async def test_one_connections_writes_apply_in_order(serve):
    client = (await serve("[collections.c]")).admin
    requests = []
    for n in range(60):
        doc = {"id": 1.0 if n % 2 else 1, "log": {"$hz_push$": [n]}}
        options = {"collection": "c", "data": [doc, {"id": n + 2}]}
        requests.append(await client.start({"type": "upsert", "options": options}))
    for request_id in requests:
        await client.collect(request_id)
    assert await client.fetch("c", find={"id": 1}) == [{"id": 1, "log": list(range(60))}]


async def test_counters_add_up_across_clients_and_gateways(serve):
    first = await serve("[collections.c]", permissions=False)
    second = await serve(None, permissions=False)
    clients = [await gateway.connect() for gateway in (first, second) * 5]
    add = {"id": 1, "n": {"$hz_add$": 1}}
    await asyncio.gather(*(client.put("c", add, verb="upsert") for client in clients * 5))
    assert await first.admin.fetch("c") == [{"id": 1, "n": 50}]


async def test_writers_to_one_document_cost_no_more_each_as_they_grow(serve, monkeypatch):
    gateway = await serve("[collections.c]", permissions=False)
    clients = [await gateway.connect() for _ in range(100)]
    committer, tries = gateway.engine.documents.committer, []
    submit = committer.submit
    monkeypatch.setattr(committer, "submit", lambda *what: tries.append(what) or submit(*what))
    add = {"id": 1, "n": {"$hz_add$": 1}}
    await asyncio.gather(*(client.put("c", add, verb="upsert") for client in clients))
    assert await gateway.admin.fetch("c") == [{"id": 1, "n": 100}]
    assert 100 <= len(tries) <= 300 and not committer.turns.queues


@pytest.mark.parametrize(
    ("dialect", "stale"), [("", "not_permitted"), ('dialect = "horizon-2.0"', "version_conflict")]
)
async def test_a_refused_write_tells_its_version_only_in_horizons_dialect(serve, dialect, stale):
    rules = CREATE_ONLY.replace("before.owner === context.id", "after.n > before.n")
    gateway = await serve(dialect + rules)
    client = await gateway.connect()
    await client.put("c", {"id": 1, "n": 0})
    step = {"id": 1, "n": 1, VERSION: 0}
    results = await client.write("update", "c", step, step, step | {VERSION: 1})
    assert [result.get("code") for result in results] == [None, stale, "not_permitted"]


async def test_one_of_twenty_creates_wins(serve):
    gateway = await serve(CREATE_ONLY)
    clients = [await gateway.connect() for _ in range(20)]
    wins = await asyncio.gather(*(c.allowed("store", "c", {"id": 1}) for c in clients))
    assert wins.count(True) == 1


async def test_update_of_two_ids_with_one_missing(serve):
    gateway = await serve(CREATE_ONLY)
    ann = await gateway.user("ann")
    await ann.put("c", {"id": 1, "owner": "ann"})
    assert await ann.write("update", "c", {"id": 1, "x": 1}, {"id": 2, "x": 1}) == [
        {"id": 1, VERSION: 1},
        {"error": "The document was missing.", "code": "document_missing", "retry": False},
    ]


async def test_a_row_without_a_version_can_be_updated_and_is_watched(serve):
    gateway = await serve(CREATE_ONLY)
    ann = await gateway.user("ann")
    watch = await gateway.admin.watch("c")
    await gateway.store.commit("c", [Change(None, {"id": 1, "owner": "ann"})])
    await watch.shows([1])
    assert await ann.put("c", {"id": 1, VERSION: -1}, verb="update") == [{"id": 1, VERSION: 0}]


@pytest.mark.parametrize(
    ("owner", "timeout", "code"), [("bob", 5000, "not_permitted"), ("ann", 0, "timed_out")]
)
async def test_a_document_that_was_made_again_is_judged_again(
    serve, monkeypatch, owner, timeout, code
):
    gateway = await serve(CREATE_ONLY)
    ann = await gateway.user("ann")
    await ann.put("c", {"id": 1, "owner": "ann"})
    commit, transact = gateway.store.commit, gateway.store.transact
    remade = {"id": 1, "owner": owner, "again": True, VERSION: 0}

    async def remake_first(transactions):
        monkeypatch.undo()
        await commit("c", [Change(*await gateway.store.get("c", [1]), None)])
        await commit("c", [Change(None, remade)])
        return await transact(transactions)

    monkeypatch.setattr(gateway.store, "transact", remake_first)
    (result,) = await ann.write("update", "c", {"id": 1, "x": 1}, timeout=timeout)
    assert result["code"] == code
    assert await gateway.store.get("c", [1]) == [remade]


async def test_a_window_refills_and_large_watches_sync(serve):
    client = (await serve('[collections.c]\nindexes = ["n"]')).admin
    await client.put("c", *({"id": n, "n": n // 7} for n in range(1500)))
    window = await client.watch("c", order=[["n"], "ascending"], limit=10)
    everything = await client.watch("c")
    assert everything.ids == await client.ids("c") == list(range(1500))
    await client.put("c", *({"id": n} for n in range(1495)), verb="remove")
    await window.shows(range(1495, 1500))
    await everything.shows(range(1495, 1500))


async def test_equal_queries_share_a_view_and_a_feed(serve):
    gateway = await serve('[collections.c]\nindexes = ["a"]', permissions=False)
    watches = [
        await (await gateway.connect()).watch("c", find_all=[{"a": n % 2}]) for n in range(6)
    ]
    assert len(gateway.engine.views) == 2
    assert len(gateway.engine.feeds) == 3, "for c, the users and their logins"
    await gateway.admin.put("c", {"id": 1, "a": 1})
    for n, watch in enumerate(watches):
        await watch.shows([1] * (n % 2))


async def test_two_gateways_make_one_collection(serve):
    options = {"permissions": False, "auto_create_collection": True}
    gateways = [await serve(**options), await serve(None, **options)]
    await asyncio.gather(*(g.admin.put("fresh", {"id": n}) for n, g in enumerate(gateways)))
    assert await gateways[0].admin.ids("fresh") == [0, 1]


async def test_a_run_of_new_documents_does_not_change_how_an_old_one_is_judged(serve):
    gateway = await serve("""
[collections.c]
[groups.default.rules.create]
template = "collection('c').store({id: any(), owner: userId()})"
on = ["create"]
[groups.default.rules.edit]
template = "collection('c').store({id: any(), owner: userId(), text: any()})"
where = "{owner: userId()}"
on = ["update"]
""")
    ann, bob = await gateway.user("ann"), await gateway.user("bob")
    await ann.put("c", {"id": "old", "owner": "ann"})
    for run, (client, doc, allowed) in enumerate(
        [
            (bob, {"id": "old", "owner": "bob"}, False),
            (ann, {"id": "old", "owner": "ann", "text": 1}, True),
            (ann, {"id": "absent", "owner": "ann", "text": 1}, False),
        ]
    ):
        await ann.put("c", *({"id": [run, n], "owner": "ann"} for n in range(40)))
        assert gateway.engine.writes._pipeline.guesses.are_mostly_new("c")
        assert await client.allowed("store", "c", doc) == allowed
    assert await gateway.store.get("c", ["old", "absent"]) == [
        {"id": "old", "owner": "ann", "text": 1, VERSION: 1},
        None,
    ]
