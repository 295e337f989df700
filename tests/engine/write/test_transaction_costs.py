"""What a client's costliest transactions do to other clients."""

import asyncio
from collections import Counter

from horizon_py.engine.state import pace, turns
from horizon_py.engine.write import overlay, questions
from horizon_py.protocol.limits import Limits
from tests.engine.write.conftest import codes
from tests.engine.write.test_transactions import answer_to, outcome, transaction

SCHEMA = """
[collections.members]
indexes = ["team"]
unique = [["badge"]]
[collections.posts]
[collections.invites]
[collections.counters]

[groups.default.rules.join]
template = "collection('members').anyWrite()"
[groups.default.rules.count]
template = "collection('counters').anyWrite()"
[groups.default.rules.post]
template = "collection('posts').anyWrite()"
check = "exists('members', {team: outer('team'), user: outer('by')})"
[groups.default.rules.invite]
template = "collection('invites').anyWrite()"
check = "not(exists('members', {team: outer('team'), user: outer('to')}))"
"""
JOIN = ("insert", "members", *[{"id": n, "team": 1, "user": n} for n in range(200)])


def count_calls(monkeypatch, owner, name, calls, key=lambda: "all"):
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.update([key()]) or function(*given))


async def test_writes_that_ask_the_same_look_at_the_transactions_rows_once(serve, monkeypatch):
    eve, calls = await (await serve(SCHEMA)).user("eve"), Counter()
    count_calls(monkeypatch, questions, "_is_linked", calls)
    assert await outcome(eve, JOIN, ("insert", "posts", *[{"team": 1, "by": 0}] * 100)) == "ok"
    assert 200 <= calls["all"] < 1000


async def test_others_run_while_reads_go_through_the_transactions_rows(serve, monkeypatch):
    eve, calls, turn = await (await serve(SCHEMA)).user("eve"), Counter(), 0
    count_calls(monkeypatch, overlay._Range, "position", calls, lambda: turn)
    monkeypatch.setattr(pace, "_TURN_SECONDS", 0.001)
    posts = ("insert", "posts", *[{"team": 1, "by": n} for n in range(16)])
    writing = asyncio.create_task(outcome(eve, JOIN, posts))
    while not writing.done():
        turn += 1
        await asyncio.sleep(0)
    assert await writing == "ok"
    assert max(calls.values()) < 16 * 200 < calls.total()


async def test_a_list_whose_checks_share_a_key_is_checked_in_parts(serve, monkeypatch):
    once = "not(exists('members', {team: outer('team'), user: outer('user')}))"
    rule = "template = \"collection('members').anyWrite()\"\n"
    gateway, calls = await serve(SCHEMA.replace(rule, f'{rule}check = "{once}"\n')), Counter()
    eve, history = await gateway.user("eve"), gateway.store.history
    count_calls(monkeypatch, history, "check", calls, lambda: "batches")
    count_calls(monkeypatch, questions, "_brings", calls, lambda: calls["batches"])
    rows = [{"team": 1, "user": n} for n in (*range(400), 0)]
    assert await codes(eve, "insert", "members", *rows) == ["ok"] * 400 + ["not_permitted"]
    assert max(calls.values()) < 15_000


async def test_the_queries_of_its_rules_count_as_reads(serve):
    eve = await (await serve(SCHEMA, limits=Limits(max_transaction_reads=50))).user("eve")
    assert await outcome(eve, JOIN) == "ok"
    posts = [("insert", "posts", {"team": 1, "by": 0})] * 51
    assert (await outcome(eve, *posts))[0] == "too_many_rows"
    assert await outcome(eve, *posts[1:]) == "ok"


async def test_a_long_transaction_cannot_keep_a_row_from_others(serve, monkeypatch):
    monkeypatch.setattr(turns, "_LONGEST_TURN_SECONDS", 600)
    gateway = await serve(SCHEMA)
    eve, bob, get = await gateway.user("eve"), await gateway.user("bob"), gateway.store.get
    add, said = {"id": 1, "n": {"$hz_add$": 1}}, []

    async def slow_get(collection, ids):
        """Bob writes during Eve's first run, and during her second, for which she has the turn."""
        if collection == "members" and len(said) < 2:
            said.extend(await codes(bob, "upsert", "counters", add))
        return await get(collection, ids)

    monkeypatch.setattr(gateway.store, "get", slow_get)
    assert await outcome(eve, ("upsert", "counters", add), ("store", "members", {"id": 1})) == "ok"
    assert await gateway.admin.fetch("counters") == [{"id": 1, "n": 3}]


async def test_two_that_race_are_not_compared_row_by_row(serve, monkeypatch):
    gateway, calls = await serve(SCHEMA), Counter()
    eve, bob = await gateway.user("eve"), await gateway.user("bob")
    count_calls(monkeypatch, questions, "_brings", calls)
    get, joined = gateway.store.get, []

    async def join_meanwhile(collection, ids):
        if collection == "counters" and not joined:
            joined.append(await outcome(bob, JOIN))
        return await get(collection, ids)

    monkeypatch.setattr(gateway.store, "get", join_meanwhile)
    invites = ("insert", "invites", *[{"team": 1, "to": n} for n in range(210, 198, -1)])
    assert await outcome(eve, invites, ("store", "counters", {"id": 1})) == ("not_permitted", 0)
    assert joined == ["ok"] and calls["all"] < 200


async def test_a_document_that_is_returned_many_times_counts_each_time(serve):
    gateway = await serve(SCHEMA, limits=Limits(max_transaction_size=10_000))
    for times, code in [(20, "message_too_large"), (5, None)]:
        request = transaction(
            ("store", "counters", *[{"id": 1}] * times),
            ("update", "counters", {"id": 1, "text": "x" * 1000}),
        )
        request["options"]["writes"][0]["options"]["returning"] = True
        assert (await answer_to(gateway.admin, request)).get("code") == code
        assert await gateway.admin.ids("counters") == ([] if code else [1])
