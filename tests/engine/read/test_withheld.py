"""What the rules withhold makes no difference to an answer."""

import pytest

from tests.support.wire import WireError, plain

GUARDED = {
    "validator": """
[groups.default.rules.read]
template = "collection('notes').anyRead()"
validator = "(context, row) => row.owner === context.id"
aggregate = true
""",
    "named check": """
[groups.default.rules.read]
template = "collection('notes').anyRead()"
aggregate = true
[permission.js]
own = "function(user, doc) { return doc.owner === user.id || doc.open === true }"
""",
}


def guesses(pin):
    """Reads that find row 1 just if its pin is that one, or beyond it. No index holds `pin`."""
    one = {"find_all": [{"id": 1}]}
    return [
        {"find": {"id": 1, "pin": pin}},
        {"find_all": [{"id": 1, "pin": pin}]},
        {"find_all": [{"id": 7}, {"id": 1, "pin": pin}]},
        one | {"above": [{"pin": pin}, "closed"]},
        one | {"order": [["pin"], "ascending"], "after": {"pin": pin, "id": 0}},
        one | {"order": [["pin" if pin == 4711 else "lacking"], "ascending"]},
        one | {"filter": {"pin": pin}},
        {"find_all": [{"id": 1, "pin": pin}], "aggregate": ["count"]},
    ]


@pytest.mark.parametrize("guard", GUARDED)
async def test_a_guess_at_a_row_that_a_validator_withholds(serve, guard):
    gateway = await serve("[collections.notes]" + GUARDED[guard])
    await gateway.admin.put(
        "notes", {"id": 1, "owner": "bob", "pin": 4711}, {"id": 2, "owner": "ann"}
    )
    ann, bob = await gateway.user("ann"), await gateway.user("bob")

    async def answers(client, options):
        outer = {"find": {"id": 2}, "include": {"it": {"collection": "notes", **options}}}
        return [
            await client.fetch("notes", **options),
            (await client.watch("notes", **options)).rows,
            client is ann and await client.fetch("notes", **outer),
        ]

    for right, wrong in zip(guesses(4711), guesses(5000), strict=True):
        assert await answers(ann, right) == await answers(ann, wrong), right
        assert await answers(bob, right) != await answers(bob, wrong), right
    with pytest.raises(WireError, match="not permitted"):
        await ann.fetch("notes", find={"id": 1})  # As Horizon refuses it.


PUBLIC = 'template = "C.anyRead()"\nfields = ["title", "likes"]'
WHOLE = {"id": 1, "title": "Hi", "likes": 1, "code": "s3cret", "tags": ["s3cret"]}
LIKE = {"id": 1, "likes": {"$hz_add$": 1}}


@pytest.mark.parametrize(
    ("query", "sent", "is_whole"),
    [
        ("find({code: string()})", {}, False),
        ("findAll({code: any()})", {}, False),
        ("findAll({code: any()}).anyRead()", {}, False),
        ("find({id: any(), code: any()})", {}, False),
        ("filter({code: any()})", {}, False),
        ("filter({code: oneOf(any())})", {}, False),
        ("filter({tags: contains(any())})", {}, False),
        ("find({code: string()})", {"code": "s3cret"}, True),
        ("filter({tags: contains(any())})", {"tags": ["s3cret"]}, True),
        ("findAll({code: any('s3cret', 'other')})", {}, True),
        ("findAll({title: any()})", {}, True),
        ("above({code: any()})", {}, True),
        ("filter({code: like(any())})", {}, True),
    ],
)
async def test_returning_goes_only_by_values_that_the_writer_knows(serve, query, sent, is_whole):
    schema = f"""
[collections.posts]
indexes = ["code", "title"]
[groups.default.rules.public]
{PUBLIC}
[groups.default.rules.whole]
template = "C.{query}"
[groups.default.rules.write]
template = "C.update(any())"
"""
    gateway = await serve(schema.replace('"C.', "\"collection('posts')."))
    await gateway.admin.put("posts", WHOLE | {"likes": 0})
    stranger = await gateway.user("ann")
    (result,) = await stranger.write("update", "posts", LIKE | sent, returning=True)
    assert plain(result["doc"]) == (WHOLE if is_whole else {"id": 1, "title": "Hi", "likes": 1})
