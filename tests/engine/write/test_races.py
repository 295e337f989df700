"""Writes whose verdicts rest on other documents, while those change."""

import asyncio

import pytest

from horizon_py.engine.write.hooks import Hooks
from tests.engine.write.conftest import Stall, codes, count_commits

SCHEMA = """
[collections.members]
indexes = ["room"]
[collections.votes]
indexes = ["poll"]
[collections.posts]
[collections.counters]
[collections.folders]

[groups.default.rules.vote]
template = "collection('votes').anyWrite()"
check = "not(exists('votes', {poll: outer('poll'), user: userId()}))"
[groups.default.rules.nest]
template = "collection('folders').anyWrite()"
check = "or({up: missing()}, exists('folders', {id: outer('up')}))"
[groups.staff.rules.post]
template = "collection('posts').anyWrite()"
where = "exists('members', {room: outer('room'), user: userId()})"
validator = '''(context, before, after) => {
  for (const end = Date.now() + (after.ms || 0); Date.now() < end;);
  return true;
}'''
[groups.default.rules.count]
template = "collection('counters').anyWrite()"
"""
MEMBER = {"id": "m", "room": 1, "user": "ann"}
ADD = {"id": 1, "n": {"$hz_add$": 1}}


async def test_a_request_is_judged_in_its_order_and_still_goes_in_batches(serve, monkeypatch):
    gateway = await serve(SCHEMA)
    ann = await gateway.user("ann")
    same = [{"poll": "p", "user": "ann"}] * 100
    assert await codes(ann, "insert", "votes", *same) == ["ok"] + ["not_permitted"] * 99
    chain = [{"id": 0}, *({"id": n, "up": n - 1} for n in range(1, 12))]
    assert await codes(ann, "insert", "folders", *chain, timeout=0) == ["ok"] * 12
    await gateway.admin.put("votes", *({"id": n, "poll": "big", "user": n} for n in range(40)))
    crowded = [{"id": id, "poll": "big", "user": "ann"} for id in "yz"]
    assert await codes(ann, "insert", "votes", *crowded) == ["ok", "not_permitted"]
    late = [{"id": "child", "up": "parent"}, {"id": "parent"}]
    assert await codes(ann, "insert", "folders", *late) == ["not_permitted", "ok"]
    commits = count_commits(monkeypatch, gateway.store)
    await ann.put("votes", *({"poll": n, "user": "ann"} for n in range(200)), verb="insert")
    assert commits == ["votes"]


@pytest.mark.parametrize(
    ("collection", "verb", "doc"),
    [("members", "remove", MEMBER), ("users", "update", {"id": "ann", "groups": []})],
)
async def test_a_write_lands_before_its_right_is_taken_away_or_not_at_all(
    serve, monkeypatch, collection, verb, doc
):
    gateway = await serve(SCHEMA)
    admin = gateway.admin
    for first in ("posts", collection):
        ann = await gateway.user("ann", ["staff"])
        await admin.put("members", MEMBER)
        writes = {
            "posts": codes(ann, "insert", "posts", {"room": 1}),
            collection: codes(admin, verb, collection, doc),
        }
        stall = Stall(monkeypatch, gateway.store, first)
        earlier = asyncio.create_task(writes.pop(first))
        await stall.reached.wait()
        later = asyncio.create_task(*writes.values())
        if first == "members":
            # The store has not heard of the removal yet, so the post can still go before it.
            assert await later == ["ok"] and not earlier.done()
            stall.go.set()
            assert await earlier == ["ok"]
            assert await codes(ann, "insert", "posts", {"room": 1}) == ["not_permitted"]
            break
        assert not (await asyncio.wait([later], timeout=0.1))[0]
        await admin.put("members", {"id": "other", "room": 1, "user": "bob"})
        assert not later.done()
        stall.go.set()
        assert await earlier == ["ok"]
        assert await later == ["ok" if first == "posts" else "not_permitted"]


async def test_a_removal_does_not_wait_for_a_slow_validator_but_overtakes_it(serve, monkeypatch):
    gateway = await serve(SCHEMA)
    ann = await gateway.user("ann", ["staff"])
    await gateway.admin.put("members", MEMBER)
    judge = gateway.engine.guard.judge

    async def remove_meanwhile(*arguments):
        await gateway.admin.put("members", MEMBER, verb="remove")
        return await judge(*arguments)

    monkeypatch.setattr(
        gateway.engine.guard, "judge", lambda *given: asyncio.create_task(remove_meanwhile(*given))
    )
    assert await codes(ann, "insert", "posts", {"room": 1}) == ["not_permitted"]
    assert await gateway.admin.fetch("posts") == []


async def churning(write, until):
    count = 0
    while not until.done():
        await write(count := count + 1)
    return count


async def test_a_slow_write_gets_through_though_what_it_read_keeps_changing(serve):
    gateway = await serve(SCHEMA)
    ann = await gateway.user("ann", ["staff"])
    await gateway.admin.put("members", MEMBER)
    slow = asyncio.create_task(codes(ann, "insert", "posts", {"room": 1, "ms": 80}))

    async def rejoin(n):
        await gateway.admin.put("members", MEMBER | {"id": n})
        await gateway.admin.put("members", {"id": n}, verb="remove")
        await gateway.admin.put("users", {"id": "ann", "n": n}, verb="update")

    await churning(rejoin, slow)
    assert await slow == ["ok"]


async def test_slow_and_quick_writers_share_a_document(serve):
    gateway = await serve(SCHEMA)
    ann, bob = await gateway.user("ann"), await gateway.user("bob")
    stuck, runs = asyncio.Event(), []

    async def hook(caller, before, after, transaction):
        if caller.principal.id == "ann":
            runs.append(before)
            await (stuck.wait() if len(runs) == 2 else asyncio.sleep(0.08))
        return after

    async def add(_):
        await bob.put("counters", ADD, verb="upsert")
        during_turn.extend([1] * (len(runs) == 2))
        if len(during_turn) > 3:
            stuck.set()

    during_turn = []
    gateway.engine.writes.hooks["counters"] = Hooks(hook)
    slow = asyncio.create_task(codes(ann, "upsert", "counters", ADD))
    count = await churning(add, slow)
    assert await slow == ["ok"]
    assert stuck.is_set(), "the quick writer went on while the slow one hung in its turn"
    assert await gateway.admin.fetch("counters") == [{"id": 1, "n": count + 1}]
