"""A request that ends its own sender's login is answered before the socket closes."""

import pytest

from tests.support.wire import WireError

SCHEMA = """
[collections.notes]
[groups.default.rules.own_user]
template = "collection('users').remove({id: userId()})"
[groups.default.rules.notes]
template = "collection('notes').anyWrite()"
"""
FUNCTIONS = """
import asyncio

from horizon_py import function

@function
async def leave(call):
    await call.admin("users").remove(call.user["id"])
    await asyncio.sleep(0.05)
    return "bye"
"""


async def test_users_who_remove_themselves_get_the_answer_and_then_the_close(serve):
    gateway = await serve(SCHEMA)
    for name in ("ann", "bob", "cat"):
        user = await gateway.user(name)
        assert [result["id"] for result in await user.write("remove", "users", {"id": name})] == [
            name
        ]
        await user.closed()
        assert (user.frames[-1]["code"], user.frames[-1]["error_code"]) == ("user_deleted", 0)


async def test_so_does_a_call_that_removes_them_and_nothing_later_is_run(serve, tmp_path):
    (tmp_path / "functions.py").write_text(FUNCTIONS)
    schema = SCHEMA + """[groups.default.rules.leave]\ntemplate = "call('leave')"\n"""
    gateway = await serve(schema, functions=tmp_path / "functions.py")
    ann = await gateway.user("ann")
    users = await gateway.admin.watch("users", find={"id": "ann"})
    leaving = await ann.start({"type": "call", "options": {"name": "leave"}})
    await users.shows([])
    with pytest.raises((ConnectionError, WireError)):
        await ann.put("notes", {"id": 1})
    assert await ann.collect(leaving) == [{"value": "bye"}]
    await ann.closed()
    assert ann.frames[-1]["code"] == "user_deleted"
    assert await gateway.admin.fetch("notes") == []
