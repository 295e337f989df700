"""The keys of a read rule, and the read options under them."""

import pytest

from horizon_py.sandbox.pool import Sandbox
from tests.designs.building import rule, token_with
from tests.support.wire import WireError

BASE = """
[collections.docs]
indexes = ["n", "secret", "team", "secret_n"]
[collections.teams]
[collections.members]
indexes = ["user", "org"]
"""
READ = "collection('docs').anyRead()"
DOCS = [
    {"id": n, "n": n // 2, "team": "ab"[n % 2], "secret": f"s{n}", "stats": {"x": n, "y": -n}}
    for n in range(8)
]
BY_N = [["n"], "ascending"]


async def start(serve, *rules):
    gateway = await serve(BASE + "".join(rules))
    await gateway.admin.put("docs", *DOCS)
    return gateway


async def value(client, *aggregate, **options):
    (row,) = await client.fetch("docs", aggregate=aggregate, **options)
    return row["value"]


async def test_filters_limits_pages_and_aggregates(serve):
    gateway = await start(
        serve,
        rule("r", READ, "odd", where="{team: 'b'}", limit=2, aggregate=True),
        rule("r", READ, "three", where="{id: 0}", limit=3),
        rule("r", READ, "unlimited", where="false"),
        rule("r", READ, "pages", where="{id: ne(3)}", limit=3),
    )
    odd = await gateway.user("odd", ["odd"])
    wider = await gateway.user("wider", ["odd", "three"])
    lifted = await gateway.user("lifted", ["odd", "unlimited"])
    assert await odd.ids("docs", order=BY_N, limit=1) == [1]
    assert await odd.ids("docs", order=BY_N) == [1, 3]
    assert await odd.ids("docs", find={"n": 0}) == [1]
    assert len(await odd.ids("docs", find_all=[{"n": n} for n in range(4)])) == 2
    assert await wider.ids("docs", order=BY_N, limit=5) == [0, 1, 3]
    assert await lifted.ids("docs", order=BY_N) == [1, 3, 5, 7]

    aggregates = [("count",), *((name, "stats.x") for name in ("sum", "avg", "min", "max"))]
    assert [await value(wider, *aggregate) for aggregate in aggregates] == [4, 16, 4, 1, 7]
    assert await value(wider, "count", above=[{"n": 2}, "closed"]) == 2

    pages = await gateway.user("pages", ["pages"])
    assert not await pages.allowed("query", "docs", aggregate=["count"])
    assert await pages.ids("docs", order=BY_N) == [0, 1, 2]
    assert await pages.ids("docs", order=BY_N, after=DOCS[0]) == [1, 2, 4]
    assert await pages.ids("docs", order=BY_N, after=DOCS[4]) == [5, 6, 7]

    window = await odd.watch("docs", order=BY_N, limit=100_000)
    unordered = await odd.watch("docs")
    least = await odd.watch("docs", aggregate=["min", "stats.x"])
    await gateway.admin.put("docs", {"id": 1, "team": "a"}, verb="update")
    await window.shows([3, 5])
    await unordered.shows(await odd.ids("docs"), ordered=False)
    await least.shows([{"id": "min", "value": 3}])


async def test_hidden_fields(serve):
    named = "collection('docs').findAll({secret: any()}).anyRead()"
    gateway = await start(
        serve,
        rule("r", READ, "some", hide=["secret", "stats.y"], aggregate=True),
        rule("r", READ, "more", where="{id: 1}", fields=["stats.y"]),
        rule("r", named, "named", hide=["secret"]),
        rule("r", READ, "judged", fields=["n"], validator="(user, doc) => doc.secret === 's1'"),
    )
    some = await gateway.user("some", ["some"])
    for options in (
        {"find": {"secret": "s1"}},
        {"find_all": [{"n": 0}, {"secret": "s1"}]},
        {"order": [["secret"], "ascending"]},
        {"above": [{"secret": "s1"}, "open"]},
        {"below": [{"secret": "s1"}, "open"]},
        {"aggregate": ["max", "secret"]},
        {"aggregate": ["sum", "stats.y"]},
        {"aggregate": ["max", "stats"]},
        {"aggregate": ["count"], "find_all": [{"secret": "s1"}]},
    ):
        for kind in ("query", "subscribe"):
            assert not await some.allowed(kind, "docs", **options), options
    assert await value(some, "sum", "stats.x") == 28
    assert await some.fetch("docs", find={"id": 1}, pluck=["secret"]) == [{"id": 1}]

    both = await gateway.user("both", ["some", "more"])
    assert await both.fetch("docs", order=BY_N, limit=2, pluck=["stats.x"]) == [
        {"id": 0, "stats": {"x": 0}},
        {"id": 1, "stats": {"x": 1}},
    ]
    rows = await both.fetch("docs", find_all=[{"id": 1}, {"id": 2}])
    assert {row["id"]: row["stats"] for row in rows} == {1: {"x": 1, "y": -1}, 2: {"x": 2}}

    by_secret = await (await gateway.user("named", ["named"])).fetch("docs", find={"secret": "s1"})
    assert [(row["id"], "secret" in row) for row in by_secret] == [(1, False)]

    judged = await gateway.user("judged", ["judged"])
    assert await judged.fetch("docs", find={"id": 1}, pluck=["n"]) == [{"id": 1, "n": 0}]
    assert not await judged.allowed("query", "docs", find={"id": 2}, pluck=["n"])

    watch = await some.watch("docs", find={"id": 1})
    await gateway.admin.put("docs", {"id": 1, "secret": "new", "stats": {"y": 9}}, verb="update")
    await gateway.admin.put("docs", {"id": 1, "n": 5}, verb="update")
    await watch.shows([{"id": 1, "n": 5, "team": "b", "stats": {"x": 1}}])
    assert len(watch.changes) == 2
    assert "$hz_v$" not in str(watch.changes)


async def test_the_version_of_a_partial_row_cannot_be_searched(serve):
    gateway = await start(serve, rule("r", READ, hide=["secret"], aggregate=True))
    client = await gateway.connect()
    for options in ({"find": {"id": 1, "$hz_v$": 0}}, {"aggregate": ["max", "$hz_v$"]}):
        with pytest.raises(WireError, match="not permitted"):
            await client.fetch("docs", **options)


async def test_a_template_may_offer_several_collections_or_queries(serve):
    templates = {
        "collection(any()).anyRead()": {"docs", "teams", "users"},
        "collection(any('docs', 'users')).anyRead()": {"docs", "users"},
        "any(collection('teams').fetch(), collection('docs').watch())": {"teams"},
    }
    gateway = await start(serve, *(rule("r", text, f"g{n}") for n, text in enumerate(templates)))
    for n, expected in enumerate(templates.values()):
        client = await gateway.user(f"u{n}", [f"g{n}"])
        assert {
            c for c in ("docs", "teams", "users") if await client.allowed("query", c)
        } == expected
        assert not await client.allowed("store", "docs", {"id": 1})


async def test_deny_rules(serve):
    allow = rule("r", READ, aggregate=True)
    gateway = await start(
        serve,
        allow,
        rule("r", "collection('docs').findAll({secret: any()})", "field"),
        rule("no", READ, "all", deny=True),
        rule("no", READ, "rows", deny=True, where="{team: ne(claim('team'))}"),
        rule("no", READ, "field", deny=True, fields=["stats"]),
        rule("no", READ, "cut", deny=True, where="{team: 'b'}", fields=["secret"]),
    )
    assert not await (await gateway.user("all", ["all"])).allowed("query", "docs", find={"id": 1})
    exempt = await gateway.user("exempt", ["admin", "all", "rows", "field"])
    assert await exempt.fetch("docs", order=BY_N) == DOCS

    assert await (await gateway.user("rows", ["rows"])).ids("docs") == []
    of_team = await gateway.connect(token_with("rows", team="a"))
    assert await of_team.ids("docs", order=BY_N, limit=2) == [0, 2]
    assert await value(of_team, "count") == 4

    field = await gateway.user("field", ["field"])
    for options in ({"find": {"id": 1}}, {"find_all": [{"secret": "s1"}]}):
        assert await field.fetch("docs", **options) == [
            {"id": 1, "n": 0, "team": "b", "secret": "s1"}
        ]
    assert not await field.allowed("query", "docs", aggregate=["sum", "stats.x"])

    cut = await gateway.user("cut", ["cut"])
    rows = await cut.fetch("docs", order=BY_N, limit=2, pluck=["secret"])
    assert rows == [{"id": 0, "secret": "s0"}, {"id": 1}]
    assert not await cut.allowed("query", "docs", find={"secret": "s1"})

    watch = await (await gateway.user("live")).watch("docs", order=BY_N, limit=2, pluck=["n"])
    await gateway.apply(BASE + allow + rule("no", READ, deny=True, where="{team: 'a'}"))
    await watch.shows([{"id": 1, "n": 0}, {"id": 3, "n": 1}])
    await gateway.apply(BASE + allow + rule("no", READ, deny=True))
    assert (await watch.fails()).code == "not_permitted"


async def test_nested_relations_are_live_and_run_no_javascript(serve, monkeypatch):
    where = """exists('teams', and({id: outer('team')},
      exists('members', {org: outer('org'), user: userId()})))"""
    banned = "exists('members', {org: 'banned', user: userId()})"
    gateway = await start(
        serve,
        rule("r", READ, where=where, hide=["secret"]),
        rule("no", READ, deny=True, where=banned),
    )
    judged = []
    monkeypatch.setattr(Sandbox, "judge", lambda *call, **_: judged.append(call))
    ada, admin = await gateway.user("ada"), gateway.admin
    watch = await ada.watch("docs", order=BY_N)
    await admin.put("teams", {"id": "a", "org": "x"}, {"id": "b", "org": "y"})
    await admin.put("members", {"id": 1, "org": "x", "user": "ada"})
    await watch.shows([0, 2, 4, 6])
    assert not await ada.allowed("query", "teams")
    await admin.put("teams", {"id": "a", "org": "y"}, {"id": "b", "org": "x"})
    await watch.shows([1, 3, 5, 7])
    await admin.put("members", {"id": 2, "org": "banned", "user": "ada"})
    await watch.shows([])
    await admin.put("members", {"id": 2}, verb="remove")
    await watch.shows([1, 3, 5, 7])
    assert judged == []


async def test_a_validator_file_is_read_only_at_apply(serve, tmp_path):
    script, schema = tmp_path / "rules.js", tmp_path / "schema.toml"
    script.write_text("const first = (user, doc) => doc.id === 1\nmodule.exports = {first}\n")
    schema.write_text(BASE + rule("r", READ, validator_file="rules.js#first"))
    await (await serve(schema)).admin.put("docs", *DOCS)
    script.write_text("export const first = () => true\n")
    visitor = await (await serve()).connect()
    assert [await visitor.allowed("query", "docs", find={"id": n}) for n in (1, 2)] == [True, False]


async def test_a_rule_for_one_id_covers_no_other(serve):
    gateway = await serve("""
        [collections.t]
        [groups.default.rules.first]
        template = "collection('t').find(0)"
        [groups.default.rules.own]
        template = "collection('t').findAll({id: userId()}).anyRead()"
    """)
    await gateway.admin.put("t", {"id": 0}, {"id": "ann"}, {"id": "bob"})
    ann = await gateway.user("ann")
    allowed = [await ann.allowed("query", "t", find={"id": id}) for id in (0, "ann", "bob", 1)]
    assert allowed == [True, True, False, False]


async def test_a_rule_for_aggregates_opens_no_rows(serve):
    gateway = await serve("""
        [collections.t]
        [groups.default.rules.count]
        template = "collection('t').anyRead()"
        aggregate = ["count"]
        limit = 0
        [groups.default.rules.own]
        template = "collection('t').anyRead()"
        where = "{owner: userId()}"
    """)
    await gateway.admin.put("t", {"id": 1, "owner": "bob", "pay": 9}, {"id": 2, "owner": "ann"})
    ann = await gateway.user("ann")
    assert await ann.ids("t") == (await ann.watch("t")).ids == [2]
    assert await ann.ids("t", find={"id": 1}) == []
    assert await ann.fetch("t", aggregate=["count"]) == [{"id": "count", "value": 2}]
    assert not await ann.allowed("query", "t", find_all=[{"id": 1}], aggregate=["max", "pay"])
    assert not await ann.allowed("query", "t", filter={"pay": 9}, aggregate=["count"])


async def test_a_count_cannot_test_the_fields_of_one_row(serve):
    counting = {"aggregate": ["count"], "limit": 0}
    gateway = await start(
        serve,
        rule("r", READ, "wide", **counting),
        rule("r", READ, "listed", fields=["team"], **counting),
        rule("r", "collection('docs').findAll({id: any(), team: any()})", "named", **counting),
    )
    wide, listed, named = [await gateway.user(g, [g]) for g in ("wide", "listed", "named")]
    for guess in ("s1", "s2"):
        for options in (
            {"find_all": [{"id": 1, "secret": guess}]},
            {"find_all": [{"id": 1, "stats": {"x": 1}}]},
            {"find_all": [{"id": 1}, {"secret": guess}]},
            {"find_all": [{"id": 1}], "above": [{"secret": guess}, "open"]},
        ):
            for client in (wide, listed, named):
                for way in ("query", "subscribe"):
                    assert not await client.allowed(way, "docs", aggregate=["count"], **options)
    assert await value(wide, "count", find_all=[{"team": "a"}]) == 4
    assert await value(wide, "count", find_all=[{"id": 1}, {"id": 99}]) == 1
    for client in (listed, named):
        assert await value(client, "count", find_all=[{"id": 1, "team": "b"}]) == 1
