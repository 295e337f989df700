"""A guess at what is withheld gets one answer through `call.db` too, and in a transaction."""

import pytest

from tests.api.conftest import write_functions

SCHEMA = """
transactions = true
[collections.notes]
[collections.votes]
[collections.posts]
indexes = ["code"]

[groups.default.rules.own_notes]
template = "collection('notes').anyRead()"
validator = "(context, row) => row.owner === context.id"
[groups.default.rules.edit_own_notes]
template = "collection('notes').anyWrite()"
validator = "(context, row) => row.owner === context.id"
[groups.default.rules.count_votes]
template = "collection('votes').anyRead()"
aggregate = ["count"]
limit = 0
[groups.default.rules.titles]
template = "collection('posts').anyRead()"
fields = ["title", "likes"]
[groups.default.rules.by_code]
template = "collection('posts').find({code: string()})"
[groups.default.rules.like]
template = "collection('posts').update({id: any(), likes: any()})"
[groups.default.rules.vote]
template = "collection('posts').update({id: any(), voters: any()})"
on = ["push"]
[groups.default.rules.calls]
template = "call(any())"
"""
GUESSES = """
async def outcome(work):
    try:
        return await work
    except Error as error:
        return error.code

async def guess(call, pin, version, voter):
    db, row = call.db, {"id": 1, "pin": pin}

    async def in_a_transaction(collection, edit):
        async with db.transaction() as tx:
            tx(collection).update(edit, returning=True)
        return tx.results[0]

    outcomes = [
        await outcome(db("notes").find_all(row).fetch()),
        await outcome(db("votes").find_all(row).count().fetch()),
    ]
    for collection, edit in [
        ("posts", {"id": 1, "likes": add(0)}),
        ("posts", {"id": 1, "voters": pull(voter)}),
        ("notes", {"id": 1, "$hz_v$": version}),
    ]:
        outcomes.append(await outcome(db(collection).update(edit, returning=True)))
        outcomes.append(await outcome(in_a_transaction(collection, edit)))
    return outcomes

@function
async def plain(call, pin: int, version: int, voter: str):
    return await guess(call, pin, version, voter)

@function(atomic=True)
async def atomic(call, pin: int, version: int, voter: str):
    return await guess(call, pin, version, voter)
"""


@pytest.mark.parametrize("function", ["plain", "atomic"])
async def test_a_right_guess_and_a_wrong_one_get_the_same(serve, connect, tmp_path, function):
    write_functions(tmp_path, GUESSES)
    gateway = await serve(SCHEMA)
    public = {"id": 1, "title": "Hi", "likes": 0}
    await gateway.admin.put("posts", public | {"code": "s3cret", "voters": ["bob"]})
    for collection in ("notes", "votes"):
        await gateway.admin.put(collection, {"id": 1, "owner": "bob", "pin": 4711})
    ann = await connect(gateway, "ann")
    expected = [[], "not_permitted", public, public, *["not_permitted"] * 4]
    assert await ann.call(function, pin=4711, version=0, voter="bob") == expected
    assert await ann.call(function, pin=1234, version=7, voter="eve") == expected
