"""What the rules withhold makes no difference to an answer."""

import pytest

from tests.support.wire import WireError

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
