"""A client's `transaction` request."""

import aiohttp
import pytest

import horizon_py
from horizon_py.protocol.limits import Limits
from tests.engine.write.conftest import codes
from tests.support.server import token_for
from tests.support.wire import VERSION, WireError

SCHEMA = """
[collections.teams]
[collections.members]
indexes = ["team"]
references.team = {to = "teams", on_delete = "cascade"}
[collections.owners]
unique = [["team"]]
[collections.seats]
unique = [["n"]]
references.team = {to = "teams"}
[collections.notes]

[groups.authenticated.rules.found]
template = "collection('teams').anyWrite()"
where = "{by: userId()}"
[groups.authenticated.rules.see]
template = "collection('teams').anyRead()"
[groups.authenticated.rules.join]
template = "collection('members').insert(any())"
check = "exists('teams', {id: outer('team'), by: userId()})"
[groups.authenticated.rules.claim]
template = "collection('owners').insert({id: any(), team: any(), user: userId()})"
[groups.authenticated.rules.depose]
template = "collection('owners').remove(any())"
where = "exists('owners', {team: outer('team'), user: userId()})"
[groups.authenticated.rules.seats]
template = "collection('seats').anyWrite()"
[groups.authenticated.rules.leave]
template = "collection('users').update({id: userId(), groups: []})"
[groups.authenticated.rules.note]
template = "collection('notes').anyWrite()"
set = "{at: now(), until: now(600)}"
check = "{at: and(gte(now()), lte(now())), until: and(gte(now(600)), lte(now(600)))}"
"""


def transaction(*writes):
    return {
        "type": "transaction",
        "options": {
            "writes": [
                {"type": verb, "options": {"collection": collection, "data": docs}}
                for verb, collection, *docs in writes
            ]
        },
    }


async def answer_to(client, request):
    try:
        return await client.answer(await client.start(request))
    except WireError as error:
        return error.frame


async def outcome(client, *writes):
    """The word "ok", or the error's code and the write that it blames."""
    frame = await answer_to(client, transaction(*writes))
    return (frame["code"], frame.get("write")) if "error" in frame else "ok"


async def test_each_write_sees_those_before_it_and_all_or_none_are_made(serve):
    gateway = await serve(SCHEMA)
    ann, admin = await gateway.user("ann"), gateway.admin
    team, member = ("insert", "teams", {"id": 1, "by": "ann"}), ("insert", "members", {"team": 1})
    assert await outcome(ann, member, team) == ("not_permitted", 0)
    frame = await answer_to(ann, transaction(team, (*member, {"team": 2})))
    assert (frame["write"], frame["document"], frame["retry"]) == (1, 1, False)
    assert frame["error"] == (
        'Write 2 of the transaction (insert on "members") failed, so nothing was changed: '
        "Operation not permitted."
    )
    assert await admin.fetch("teams") == await admin.fetch("members") == []
    rename = ("update", "teams", {"id": 1, "name": "a", VERSION: 0})
    made, (joined,), renamed = await ann.collect(await ann.start(transaction(team, member, rename)))
    assert (made, renamed) == ([{"id": 1, VERSION: 0}], [{"id": 1, VERSION: 1}])
    assert await admin.fetch("members") == [{"id": joined["id"], "team": 1}]
    leave = ("update", "users", {"id": "ann", "groups": []})
    assert await outcome(ann, leave, member) == ("not_permitted", 1)


async def test_constraints_are_judged_at_the_end(serve):
    gateway = await serve(SCHEMA)
    ann, admin = await gateway.user("ann"), gateway.admin
    await ann.put("seats", {"id": "a", "n": 1}, {"id": "b", "n": 2})
    swap = [("update", "seats", {"id": "a", "n": 2}), ("update", "seats", {"id": "b", "n": 1})]
    assert await outcome(ann, swap[0]) == ("not_unique", 0)
    assert await outcome(ann, *swap) == "ok"
    there_and_back = [("update", "seats", {"id": "a", "n": n}) for n in (1, 2)]
    assert await outcome(ann, *there_and_back) == "ok"
    assert await outcome(ann, *[("insert", "seats", {"n": 3})] * 2) == ("not_unique", 0)
    child, parent = (
        ("update", "seats", {"id": "a", "team": 1}),
        ("insert", "teams", {"id": 1, "by": "ann"}),
    )
    assert await outcome(ann, ("insert", "notes", {}), child) == ("bad_reference", 1)
    assert await outcome(ann, child, parent) == "ok"
    removal = ("remove", "teams", {"id": 1})
    assert await outcome(ann, removal) == ("still_referenced", 0)

    # A cascade follows at once, and what it has removed cannot come back without its parent.
    await admin.put("members", {"id": 1, "team": 1})
    vacate, back = ("remove", "seats", {"id": "a"}), ("insert", "members", {"id": 1, "team": 1})
    assert await outcome(admin, removal, vacate, back) == ("bad_reference", 2)
    assert await outcome(admin, removal, vacate, parent) == "ok"
    assert await admin.ids("members") == [] and await admin.ids("teams") == [1]


async def test_the_document_at_fault_is_named_among_writes_of_one_kind(serve):
    ann = await (await serve(SCHEMA)).user("ann")
    teams = [("insert", "teams", {"id": n, "by": "ann"}, {"by": "ann"}) for n in range(700)]
    for last, code in [
        (("insert", "teams", {"by": "ann"}, {"by": "bob"}), "not_permitted"),
        (("insert", "teams", {"by": "ann"}, {"id": 3, "by": "ann"}), "document_exists"),
        (("insert", "seats", {"n": 1}, {"team": "nowhere"}), "bad_reference"),
    ]:
        frame = await answer_to(ann, transaction(*teams, last))
        assert (frame["code"], frame["write"], frame["document"]) == (code, 700, 1)
    results = await answer_to(ann, transaction(*teams))
    assert [(len(one), one[0]["id"]) for one in results["data"]] == [(2, n) for n in range(700)]


async def test_a_transaction_stops_reading_once_it_is_too_large(serve, monkeypatch):
    gateway = await serve(SCHEMA, limits=Limits(max_transaction_size=10_000))
    await gateway.admin.put("notes", *[{"id": n, "text": "x" * 100} for n in range(1000)])
    read, get = [], gateway.store.get
    monkeypatch.setattr(gateway.store, "get", lambda name, ids: read.extend(ids) or get(name, ids))
    updates = [("update", "notes", {"id": n, "seen": True}) for n in range(1000)]
    assert (await outcome(gateway.admin, *updates))[0] == "message_too_large"
    assert len(read) < 1000


async def test_a_rule_does_not_rest_on_a_row_that_breaks_a_constraint(serve):
    gateway = await serve(SCHEMA)
    ann, eve = await gateway.user("ann"), await gateway.user("eve")
    await ann.put("owners", {"id": "real", "team": 1, "user": "ann"}, verb="insert")
    claim = ("insert", "owners", {"id": "mine", "team": 1, "user": "eve"})
    assert await outcome(eve, claim, ("remove", "owners", {"id": "real"})) == ("not_unique", 1)
    assert await gateway.admin.ids("owners") == ["real"]

    # Nor does a new row under an old id inherit what `restrict` kept for the old one.
    await ann.put("teams", {"id": 1, "by": "ann"})
    await ann.put("seats", {"team": 1})
    again = [("remove", "teams", {"id": 1}), ("insert", "teams", {"id": 1, "by": "ann"})]
    assert await outcome(ann, *again) == ("still_referenced", 1)


async def test_a_write_has_one_time_and_so_has_a_transaction(serve):
    gateway = await serve(SCHEMA)
    ann = await gateway.user("ann")
    for _ in range(40):
        assert await codes(ann, "insert", "notes", {"soon": {"$hz_now$": [-1.5]}}) == ["ok"]
    for note in await gateway.admin.fetch("notes"):
        at, until, soon = (note[name]["epoch_time"] for name in ("at", "until", "soon"))
        assert (round(until - at, 3), round(at - soon, 3)) == (600, 1.5)
    for wrong in (["1"], [1, 2], [1e300], 5):
        assert await codes(ann, "insert", "notes", {"soon": {"$hz_now$": wrong}}) == [
            "bad_document"
        ]
    assert await outcome(ann, *[("insert", "notes", {"id": n}) for n in range(50)]) == "ok"
    made = await gateway.admin.fetch("notes", find_all=[{"id": n} for n in range(50)])
    assert len({note["at"]["epoch_time"] for note in made}) == 1


async def test_malformed_and_oversized_transactions(serve):
    admin = (await serve(SCHEMA, limits=Limits(max_transaction_writes=3))).admin
    good = transaction(("insert", "notes", {}))["options"]["writes"][0]
    for options, code, write in [
        ({}, "bad_request", None),
        ({"writes": [good], "more": 1}, "bad_request", None),
        ({"writes": [good, 1]}, "bad_request", 1),
        ({"writes": [good | {"type": "query"}]}, "bad_request", 0),
        ({"writes": [good | {"type": ["insert"]}]}, "bad_request", 0),
        ({"writes": [good, transaction(("insert", "notes", {}))]}, "bad_request", 1),
        (transaction(("insert", "hz_users_auth", {}))["options"], "bad_request", 0),
        (transaction(("insert", "notes", {"id": None}))["options"], "bad_document", 0),
        (transaction(("insert", "nowhere", {}))["options"], "no_collection", 0),
        ({"writes": [good] * 4}, "too_many_documents", None),
    ]:
        frame = await answer_to(admin, {"type": "transaction", "options": options})
        assert (frame["code"], frame.get("write")) == (code, write), options
    assert await admin.fetch("notes") == [] == await admin.request("transaction", writes=[])


async def test_it_keeps_its_place_among_a_connections_writes(serve):
    admin = (await serve(SCHEMA)).admin
    requests = []
    for n in range(30):
        push = ("upsert", "notes", {"id": 1, "log": {"$hz_push$": [n]}})
        whole = transaction(push)
        requests.append(await admin.start(whole if n % 3 else whole["options"]["writes"][0]))
    for request in requests:
        await admin.collect(request)
    assert await admin.fetch("notes") == [{"id": 1, "log": list(range(30))}]


async def test_over_http_and_from_python_with_versions(serve):
    gateway = await serve(SCHEMA)
    await gateway.user("ann")
    team = ("insert", "teams", {"id": 1, "by": "ann"})
    async with aiohttp.ClientSession(
        headers={"Authorization": f"Bearer {token_for('ann')}"}
    ) as http:
        url = f"{gateway.url}/horizon/request"
        async with http.post(url, json=transaction(team, ("insert", "members", {"team": 2}))) as no:
            assert (no.status, (await no.json())["write"]) == (403, 1)
        async with http.post(url, json=transaction(team)) as yes:
            assert (await yes.json())["data"] == [[{"id": 1, VERSION: 0}]]

    async with horizon_py.connect(gateway.url, token=token_for("ann")) as hz:
        row = await hz("teams").find(1).fetch(versions=True)
        assert (
            row
            == {"id": 1, "by": "ann", VERSION: 0}
            == (await anext(hz("teams").watch(versions=True)))[0]
        )
        assert VERSION not in await hz("teams").find(1).fetch()
        async with hz.transaction() as tx:
            tx("teams").replace({**row, "name": "draft"}, returning=True)
            await tx("teams").update({"id": 1, "name": "final"})
            tx("seats").insert([])
            tx("seats").insert([{"id": 1}])
        final = {"id": 1, "by": "ann", "name": "final"}
        assert tx.results == [final, {"id": 1, VERSION: 2}, [], [{"id": 1, VERSION: 0}]]
        with pytest.raises(RuntimeError, match="only inside"):
            tx("seats").remove(1)
        with pytest.raises(horizon_py.Conflict) as caught:
            async with hz.transaction() as tx:
                tx("seats").remove(1)
                tx("teams").replace(row)
        assert (caught.value.code, caught.value.write) == ("version_conflict", 1)
    assert await gateway.admin.ids("seats") == [1]


async def test_a_long_list_of_missing_targets_is_refused_at_its_start(serve, monkeypatch):
    gateway = await serve(
        "[collections.a]\n[collections.b]\nreferences.to = {to = 'a', each = true}"
    )
    read, get = [], gateway.store.get
    monkeypatch.setattr(gateway.store, "get", lambda name, ids: read.extend(ids) or get(name, ids))
    assert await codes(gateway.admin, "insert", "b", {"to": list(range(30_000))}) == [
        "bad_reference"
    ]
    assert len(read) < 1000
