"""Included queries that are read together give what each gives when it is sent alone."""

import pytest

from horizon_py.protocol.plain_calls import with_outer
from tests.engine.read.test_cost import Meter
from tests.support.wire import WireError, call, plain

SCHEMA = """
[collections.posts]
[collections.members]
indexes = ["user", "room"]
[collections.notes]
indexes = ["post", "post_at"]
[groups.default.rules.posts]
template = "collection('posts').anyRead()"

[groups.open.rules.notes]
template = "collection('notes').anyRead()"
aggregate = true
[groups.filtered.rules.notes]
template = "collection('notes').anyRead()"
where = "{room: 1}"
hide = ["text"]
aggregate = true
[groups.member.rules.notes]
template = "collection('notes').anyRead()"
where = "exists('members', {room: outer('room'), user: userId()})"
aggregate = true
[groups.vetoed.rules.notes]
template = "collection('notes').anyRead()"
aggregate = true
[groups.vetoed.rules.veto]
template = "collection('notes').anyRead()"
deny = true
validator = "(context, note) => note.at % 4 > 0"

[groups.named.rules.most]
template = "collection('notes').findAll({post: any()}).anyRead()"
fields = ["at"]
limit = 2
aggregate = true
[groups.named.rules.some]
template = "collection('notes').findAll({post: any(0, 16, userId())}).anyRead()"
aggregate = true
[groups.few.rules.notes]
template = "collection('notes').findAll({post: any(0, 1, 15, 16, 17)}).anyRead()"
[groups.small.rules.notes]
template = "collection('notes').findAll({post: number(0, 39)}).anyRead()"
"""
SHARED = """
[collections.notes]
indexes = ["post"]
[collections.members]
indexes = ["user_post"]
[collections.shares]
indexes = ["user"]
[groups.default.rules.read]
template = "collection('notes').anyRead()"
where = '''or(exists('members', {post: outer('post'), user: userId()}),
  exists('shares', {note: outer('id'), user: userId()}))'''
"""
SIZES = [0, 1, 15, 16, 17, 40]
NOTES = {"collection": "notes", "find_all": [{"post": call("outer", "id")}]}
BY_TIME = [["at"], "descending"]
QUERIES = [
    {},
    {"limit": 0},
    {"order": BY_TIME, "limit": 3},
    {"order": BY_TIME, "limit": 16},
    {"order": [*BY_TIME, {"missing": "first"}], "limit": 3},
    {"filter": {"at": call("gt", 13)}, "limit": 3},
    {"filter": {"at": call("lt", call("outer", "id"))}, "pluck": ["at"]},
    {"above": [{"at": 2}, "open"], "aggregate": ["count"]},
    {"aggregate": ["sum", "at"]},
]


async def test_short_and_long_ones_under_each_kind_of_rule(serve):
    gateway = await serve(SCHEMA)
    admin = gateway.admin
    await admin.put("posts", *({"id": size} for size in SIZES))
    await admin.put("members", {"user": "member", "room": 2})
    notes = [
        {"id": f"{size}-{n:02}", "post": size, "at": n, "room": n % 3, "text": "t"}
        for size in SIZES
        for n in range(size)
    ]
    await admin.put("notes", *notes)
    for user_id, group in [
        (17, "named"),
        *((g, g) for g in ("open", "filtered", "member", "vetoed")),
    ]:
        user = await gateway.user(user_id, [group])
        for query in QUERIES:
            posts = await user.fetch("posts", include={"notes": NOTES | query})
            assert len(posts) == len(SIZES)
            for post in posts:
                alone = await user.fetch(**with_outer(NOTES | query, {("id",): post["id"]}))
                if "aggregate" in query:
                    assert post["notes"] == alone[0]["value"], (group, query, post["id"])
                else:
                    assert list(map(plain, post["notes"])) == alone, (group, query, post["id"])
    for group in ("few", "small"):
        user = await gateway.user(group, [group])
        assert len(await user.fetch("posts", limit=5, include={"notes": NOTES})) == 5
        with pytest.raises(WireError, match="not permitted"):
            await user.fetch("posts", include={"notes": NOTES})


async def test_a_rule_with_a_gate_still_lists_its_other_links(serve, monkeypatch):
    gateway = await serve(SHARED)
    await gateway.admin.put("notes", *({"id": n, "post": n // 5} for n in range(50)))
    await gateway.admin.put("shares", *({"user": "ann", "note": n} for n in range(0, 50, 2)))
    ann, meter = await gateway.user("ann"), Meter(gateway.store, monkeypatch)
    rows = await ann.fetch("notes", below=[{"id": 10}, "open"], include={"notes": NOTES})
    assert [len(row["notes"]) for row in rows] == [3] * 5
    assert meter.rows < 200


async def test_a_read_by_id_gets_the_rule_that_names_that_id(serve):
    gateway = await serve("""
        [collections.notes]
        [groups.default.rules.most]
        template = "collection('notes').find({id: any()})"
        fields = ["at"]
        [groups.default.rules.some]
        template = "collection('notes').find({id: any(1, userId())})"
    """)
    await gateway.admin.put("notes", *({"id": id, "text": "t"} for id in (1, True, "ann", "bob")))
    ann = await gateway.user("ann")
    for id, whole in [("bob", False), (1.0, True), ("ann", True), (True, False), ("bob", False)]:
        (note,) = await ann.fetch("notes", find={"id": id})
        assert ("text" in note) == whole, id
