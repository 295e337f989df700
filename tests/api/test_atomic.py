"""Atomic functions and hooks."""

import asyncio
import sys

import pytest

from horizon_py import BadRequest, Conflict, Error, LimitExceeded, NotPermitted, Refuse
from horizon_py.protocol.limits import Limits
from horizon_py.store.sqlite.store import SqliteStore
from tests.api.conftest import until, write_functions

SCHEMA = """
transactions = true
[collections.events]
[collections.counters]
[collections.log]
[collections.members]
[collections.tickets]
indexes = ["event", "n", {fields = [["tags"]], each = true}]
[collections.names]
unique = [["name"]]

[groups.default.rules.calls]
template = "call(any('buy', 'run', 'block'))"
[groups.default.rules.members_only]
template = "call('guarded')"
where = "exists('members', {id: userId()})"
[groups.default.rules.tickets]
template = "collection('tickets').anyWrite()"
"""
SHOP = """
@function(atomic=True)
async def buy(call, event: str) -> str:
    found = await call.admin("events").find(event).fetch()
    if found["seats"] == 0:
        raise Refuse("Sold out.")
    await call.admin("events").update({"id": event, "seats": found["seats"] - 1})
    return (await call.admin("tickets").insert({"event": event, "owner": call.user["id"]}))["id"]
"""
RUN = """
body = None

@function(atomic=True)
async def run(call):
    return await body(call)

@function(atomic=True)
async def guarded(call):
    return await body(call)

@function(atomic=True)
def block(call):
    call.admin("log").insert({"id": 1})
    with call.admin.transaction() as tx:
        tx("log").insert({"id": 2})
    return call.admin("log").count().fetch()
"""


def set_body(body):
    sys.modules["horizon_functions"].body = body


@pytest.fixture
async def site(serve, connect, tmp_path):
    """An admin's client, of a gateway whose function `run` does what `set_body` was given."""
    write_functions(tmp_path, RUN)
    return await connect(await serve(SCHEMA), "admin")


async def test_twenty_racers_on_two_gateways_all_get_a_true_answer(serve, connect, tmp_path):
    write_functions(tmp_path, SHOP)
    gateways = [await serve(SCHEMA), await serve()]
    admin = await connect(gateways[0], "admin")
    await admin("events").insert({"id": "e", "seats": 12})
    buyers = [await connect(gateways[n % 2], f"user{n}") for n in range(20)]
    said = await asyncio.gather(
        *(hz.call("buy", event="e") for hz in buyers), return_exceptions=True
    )
    assert [str(one) for one in said if isinstance(one, Refuse)] == ["Sold out."] * 8
    assert {row["id"] for row in await admin("tickets").fetch()} == {
        s for s in said if type(s) is str
    }
    assert await admin("events").fetch() == [{"id": "e", "seats": 0}]


async def test_it_sees_its_own_writes_in_every_kind_of_read(site):
    await site("tickets").insert(
        [{"id": n, "n": n, "event": n % 2, "tags": ["a"]} for n in range(600)]
    )

    async def reads(db):
        from horizon_py import contains, gt, outer

        tickets = db("tickets")
        ordered = tickets.order("n", "descending")
        queries = [
            *(tickets.find(id) for id in (0, 1, "new")),
            tickets.count(),
            tickets.find_all({"event": 1}).count(),
            tickets.find_all({"event": 1}).sum("n"),
            tickets.find_all({"event": 0}).limit(3),
            tickets.filter({"tags": contains("b")}),
            tickets.filter({"n": gt(597)}).order("n"),
            tickets.order("n", missing="first").limit(2),
            ordered.limit(3),
            ordered.after({"id": 3, "n": 3}),
            ordered.pluck("n"),
            tickets.find(1).include({"all": tickets.find_all({"event": outer("event")}).count()}),
        ]
        return [await query.fetch() for query in queries]

    async def body(call):
        tickets = call.admin("tickets")
        await tickets.remove_all([0, 599, 2])
        await tickets.update([{"id": 1, "n": 1000, "event": 0}, {"id": 4, "tags": ["b", "a"]}])
        await tickets.insert(
            [{"id": "new", "n": 300.5, "event": 1}, {"id": "bare"}, {"id": "gone"}]
        )
        await tickets.remove("gone")
        return await reads(call.admin)

    before = await reads(site)
    set_body(body)
    assert await site.call("run") == await reads(site) != before


READS = {
    "a row": (lambda db: db("tickets").find(1), {"id": 1, "event": "e", "n": 9}),
    "an absent row": (lambda db: db("tickets").find(5), {"id": 5}),
    "a range": (lambda db: db("tickets").find_all({"event": "e"}), {"id": 5, "event": "e"}),
    "a window": (lambda db: db("tickets").order("n").limit(1), {"id": 5, "n": 0}),
    "a filter": (lambda db: db("tickets").filter({"x": 1}), {"id": 5, "x": 1}),
    "a count": (lambda db: db("tickets").find_all({"event": "e"}).count(), {"id": 1}),
}


@pytest.mark.parametrize("fails", [False, True])
async def test_it_runs_again_just_if_what_it_read_has_changed(site, caplog, fails):
    for name, (query, rival) in READS.items():
        for write in (rival, {"id": 7, "event": "other", "n": 50}):
            await site("tickets").remove_all([5, 7])
            await site("tickets").store([{"id": n, "event": "e", "n": n} for n in (1, 2)])
            seen = []

            async def body(call, query=query, write=write, seen=seen):
                seen.append(await query(call.admin).fetch())
                if len(seen) == 1:
                    await site("tickets").store(write)
                    if fails and seen[0] != await query(site).fetch():
                        raise KeyError("a state that never was")
                await call.admin("log").store({"id": 1, "runs": len(seen)})
                return seen[-1]

            set_body(body)
            assert await site.call("run") == await query(site).fetch(), name
            # A filter that no index serves reads the whole collection.
            assert len(seen) == (2 if write is rival or name == "a filter" else 1), name
    assert "never was" not in caplog.text


async def test_a_refusal_an_error_and_a_time_out_leave_nothing(serve, connect, tmp_path, caplog):
    write_functions(tmp_path, RUN)
    hz = await connect(await serve(SCHEMA, limits=Limits(call_timeout=1)), "admin")
    await hz("names").insert({"name": "taken"})
    endings = {
        "refused": lambda call: _raise(Refuse("No.")),
        "internal": lambda call: _raise(KeyError("PRIVATE")),
        "timed_out": lambda call: asyncio.sleep(30),
        "not_unique": lambda call: call.admin("names").insert({"name": "taken"}),
    }
    for code, ending in endings.items():

        async def body(call, ending=ending):
            await call.admin("log").insert({})
            await ending(call)

        set_body(body)
        with pytest.raises(Error) as caught:
            await hz.call("run")
        assert caught.value.code == code and "PRIVATE" not in caught.value.message
        assert await hz("log").fetch() == []
    assert "KeyError: 'PRIVATE'" in caplog.text
    assert await hz.call("block") == 2


async def _raise(error):
    raise error


async def test_a_failed_write_can_be_caught_and_leaves_nothing(site):
    async def body(call):
        await call.admin("log").insert({"id": 1})
        with pytest.raises(Conflict):
            async with call.admin.transaction() as tx:
                tx("log").insert({"id": 2})
                tx("log").insert({"id": 1})
        with pytest.raises(TypeError, match="no watch"):
            await anext(call.admin("log").watch())
        await asyncio.gather(*(call.admin("log").insert({"id": n}) for n in (3, 4)))
        return await call.db("log").update({"id": 1, "n": 1}, returning=True)

    set_body(body)
    assert await site.call("run") == {"id": 1, "n": 1}
    assert [row["id"] for row in await site("log").fetch()] == [1, 3, 4]


async def test_the_rule_of_the_call_is_part_of_the_transaction(serve, connect, tmp_path):
    write_functions(tmp_path, RUN)
    gateway = await serve(SCHEMA)
    admin, ann = await connect(gateway, "admin"), await connect(gateway, "ann")
    await admin("members").insert({"id": "ann"})

    async def body(call):
        await admin("members").remove("ann")
        await call.admin("log").insert({})

    set_body(body)
    with pytest.raises(NotPermitted):
        await ann.call("guarded")
    assert await admin("log").fetch() == []


async def test_each_limit_is_a_clear_refusal_even_if_the_code_catches_it(serve, connect, tmp_path):
    write_functions(tmp_path, RUN)
    limits = Limits(max_transaction_reads=50, max_transaction_writes=5, max_transaction_size=900)
    hz = await connect(await serve(SCHEMA, limits=limits), "admin")
    await hz("tickets").insert([{}] * 60)

    async def nested(db):
        async with db.transaction() as tx:
            tx("log").insert({"text": "x" * 900})

    for excess, message in [
        (lambda db: db("tickets").fetch(), "may read 50 rows"),
        (lambda db: db("log").insert([{}] * 5), "may change 5 documents"),
        (lambda db: db("log").insert({"text": "x" * 900}), "may store 900 bytes"),
        (nested, "may store 900 bytes"),
    ]:
        for catches in (False, True):

            async def body(call, excess=excess, catches=catches):
                await call.admin("log").insert({})
                try:
                    await excess(call.admin)
                except LimitExceeded:
                    if not catches:
                        raise

            set_body(body)
            with pytest.raises(LimitExceeded, match=message):
                await hz.call("run")
    assert await hz("log").fetch() == []


NUMBERING = """
told = []

@before_write("tickets", atomic=True)
async def number(call, before, after):
    counter = await call.admin("counters").upsert({"id": 1, "n": add(1)}, returning=True)
    return {**after, "n": counter["n"]}

@before_write("tickets")
async def note(call, before, after):
    await call.admin("log").insert({})
    if after.get("bad"):
        raise Refuse("Bad.")
    return after

@after_write("counters")
async def tell(call, before, after):
    told.append(after["n"])
"""


async def test_an_atomic_hook_numbers_without_gaps(serve, connect, tmp_path):
    write_functions(tmp_path, NUMBERING)
    gateways = [await serve(SCHEMA), await serve()]
    clients = [await connect(gateways[n % 2], f"user{n}") for n in range(6)]
    docs = [{}, {"bad": True}, {}]
    said = await asyncio.gather(*(hz("tickets").insert(docs) for hz in clients))
    assert {tuple(map(type, results)) for results in said} == {(dict, Refuse, dict)}
    admin = await connect(gateways[0], "admin")
    assert [row["n"] for row in await admin("tickets").order("n").fetch()] == list(range(1, 13))
    # The other hook is not atomic, so its writes have stayed even where the ticket was refused.
    assert await admin("log").count().fetch() >= 18


async def test_in_a_transaction_every_hook_joins_and_after_write_follows_the_commit(
    serve, connect, tmp_path
):
    write_functions(tmp_path, NUMBERING)
    gateway = await serve(SCHEMA)
    ann, admin = await connect(gateway, "ann"), await connect(gateway, "admin")
    with pytest.raises(Refuse) as caught:
        async with ann.transaction() as tx:
            tx("tickets").insert({})
            tx("tickets").insert([{}, {"bad": True}])
    assert (caught.value.write, caught.value.document) == (1, 1)
    assert await admin("log").fetch() == await admin("counters").fetch() == []
    async with ann.transaction() as tx:
        tx("tickets").insert([{}, {}])
    told = sys.modules["horizon_functions"].told
    await until(lambda: told)
    await gateway.server.functions.idle()
    assert told == [2] and await admin("log").count().fetch() == 2


async def test_only_rethinkdb_needs_the_key_and_its_error_names_it(serve, connect, tmp_path, store):
    write_functions(tmp_path, SHOP + NUMBERING)
    schema = (
        "[collections.events]\n[collections.tickets]\n[collections.counters]\n[collections.log]"
    )
    gateway = await serve(schema)
    hz = await connect(gateway, "admin")
    await hz("events").insert({"id": "e", "seats": 9})

    async def together():
        async with hz.transaction() as tx:
            tx("log").insert({})

    needing = [lambda: hz.call("buy", event="e"), lambda: hz("tickets").insert({}), together]
    if not isinstance(store, SqliteStore):
        for request in needing:
            with pytest.raises(BadRequest, match="`transactions = true`"):
                await request()
        assert "+ transactions" in (await gateway.apply(f"transactions = true\n{schema}")).lines()
    for request in needing:
        await request()
    assert await hz("counters").fetch() == [{"id": 1, "n": 2}]
