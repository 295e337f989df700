"""What a write makes of a document, and what it gives back."""

import json

from tests.engine.write.conftest import codes
from tests.support.wire import VERSION, plain

UNSET = {"$hz_unset$": True}


async def test_unset_removes_a_field_and_nothing_else(serve):
    client = (await serve("[collections.c]")).admin
    stored = {"id": 1, "a": 1, "b": {"c": 2, "d": 3}}
    for given, expected in [
        ({"a": UNSET}, {"b": {"c": 2, "d": 3}}),
        ({"b": {"c": UNSET}}, {"a": 1, "b": {"d": 3}}),
        ({"b": UNSET, "x": UNSET}, {"a": 1}),
        ({"a": {"y": UNSET}, "x": {"y": {"z": UNSET}}}, stored),
        ({"x": {"y": UNSET, "z": 1}}, stored | {"x": {"z": 1}}),
    ]:
        await client.put("c", stored)
        await client.put("c", {"id": 1, **given}, verb="update")
        assert await client.fetch("c") == [{"id": 1, **expected}]
    for verb, given in [
        ("store", {"a": UNSET}),
        ("update", {"a": [UNSET]}),
        ("update", {"a": {"$hz_unset$": 1}}),
        ("update", {"a": {"$hz_push$": [UNSET]}}),
        ("upsert", {"id": UNSET}),
        ("update", {VERSION: UNSET}),
    ]:
        assert await codes(client, verb, "c", {"id": 1, **given}) == ["bad_document"], given


async def test_an_integer_that_would_be_rounded_is_refused(serve):
    client = (await serve("[collections.c]")).admin
    big = 2**60 + 1
    docs = [{"id": big}, {"id": [big]}, {"n": -big}, {"n": [{"m": 2**53 + 1}]}, {"n": 10**30 + 1}]
    for result in await client.write("store", "c", *docs):
        assert result["code"] == "bad_document" and "as a string" in result["error"]
    assert await codes(client, "remove", "c", {"id": big}) == ["bad_document"]
    # JSON.stringify([2 ** 60, 2 ** 53 + 2, 1e20, 1.2345e22])
    from_a_browser = json.loads(
        "[1152921504606847000,9007199254740994,100000000000000000000,1.2345e+22]"
    )
    await client.put("c", {"id": 1, "all": from_a_browser, "n": 2**53})
    assert (await client.fetch("c"))[0]["all"] == [2**60, 2**53 + 2, 1e20, 1.2345e22]
    assert await codes(client, "update", "c", {"id": 1, "n": {"$hz_add$": 1}}) == ["bad_document"]


async def test_validators_of_every_kind_and_their_messages(serve):
    gateway = await serve("""
[collections.c]
[groups.default.rules.own]
template = "collection('c').anyWrite()"
validator = "(context, before, after) => (after || before).owner === context.id"
message = "It is not yours."
[groups.default.rules.rude]
deny = true
template = "collection('c').anyWrite()"
validator = "(context, before, after) => !!after && after.text.includes('!')"
message = "Do not shout."
""")
    ann = await gateway.user("ann")
    docs = [{"text": "a"}, {"owner": "ann", "text": "!"}, {"owner": "ann"}]
    results = await ann.write("store", "c", *docs, {"id": 1, "owner": "ann", "text": "a"})
    assert [result.get("error") for result in results] == [
        "Operation not permitted. It is not yours.",
        "Operation not permitted. Do not shout.",
        "Operation not permitted. Do not shout.",
        None,
    ]
    twice = await codes(ann, "remove", "c", {"id": 1}, {"id": 1}, {"id": 2})
    assert twice == ["ok", "ok", "document_missing"]


ALL = ["n", "owner", "secret"]
READS = {
    "none": ("", None),
    "any": ("template = \"C.anyRead()\"", ALL),
    "others": ("template = \"C.anyRead()\"\nwhere = \"{owner: 'bob'}\"", None),
    "hidden": ("template = \"C.anyRead()\"\nhide = [\"secret\"]", ["n", "owner"]),
    "counted": ("template = \"C.anyRead()\"\naggregate = true\nlimit = 0", None),
    "judged": ("template = \"C.anyRead()\"\nvalidator = \"(c, doc) => doc.n > 5\"", None),
    "own": ("template = \"C.findAll({owner: userId()}).watch()\"\nfields = [\"n\"]", ["n"]),
    "theirs": ("template = \"C.findAll({owner: any('bob', 'cy')})\"", None),
    "by_field": ("template = \"C.find({n: any(2, 3)})\"\nhide = [\"secret\"]", ["n", "owner"]),
    "latest": ("template = \"C.order('n', 'descending').limit(1)\"\nfields = [\"n\"]", ["n"]),
    "first": ("template = \"C.order('n', 'ascending').limit(1)\"", None),
    "sorted": ("template = \"C.order('n', 'ascending', {missing: 'last'})\"", ALL),
    "filtered": ("template = \"C.filter({owner: userId(), n: gt(1), secret: oneOf(['s'])})\"", ALL),
    "sifted": ("template = \"C.filter({n: gt(2)})\"", None),
    "few": ("template = \"C.findAll({owner: userId()}).anyRead()\"\nlimit = 1", ALL),
    "above": ("template = \"C.above({n: 5})\"", None),
    "since": ("template = \"C.above({n: any()})\"\nfields = [\"n\"]", ["n"]),
    "both": (
        "template = \"C.findAll({owner: userId()})\"\nfields = [\"n\"]\n[groups.both.rules.more]\n"
        "template = \"C.find({id: any()})\"\nfields = [\"owner\"]",
        ["n", "owner"],
    ),
}  # fmt: skip


async def test_returning_shows_what_some_read_would(serve):
    rules = [f"[groups.{name}.rules.read]\n{rule}" for name, (rule, _) in READS.items() if rule]
    schema = """
[collections.c]
indexes = ["n", "owner"]
[groups.default.rules.write]
template = "C.anyWrite()"
"""
    gateway = await serve("\n".join([schema, *rules]).replace('"C.', "\"collection('c')."))
    whole = {"id": 1, "n": 2, "owner": "ann", "secret": "s"}
    for group, (_, fields) in READS.items():
        await gateway.admin.put("c", {"id": 0, "n": 0, "owner": "ann"}, whole | {"n": 1})
        ann = await gateway.user("ann", [group])
        add = {"id": 1, "n": {"$hz_add$": 1}}
        (result,) = await ann.write("update", "c", add, returning=True)
        expected = fields and {name: whole[name] for name in ["id", *fields]}
        assert plain(result.get("doc")) == expected, group
    assert gateway.engine.refusals.count == 0
    admin = gateway.admin
    results = await admin.write("update", "c", add, {"id": 7}, add, returning=True)
    assert [result.get("doc", {}).get("n") for result in results] == [3, None, 4]
    assert "doc" not in (await admin.write("remove", "c", {"id": 1}, returning=True))[0]
