"""However a user is removed, their tokens stay ended and their secrets are erased."""

import asyncio
import json
import time

import jwt
import pytest

from horizon_py.auth.admin import Admin
from horizon_py.auth.erasing import erase
from horizon_py.auth.tokens.tokens import Tokens
from horizon_py.engine.state.grants import account_id, mark_removed
from horizon_py.errors import unavailable
from horizon_py.store.base import LOGINS, USERS, Change
from tests.auth.site import all_rows
from tests.auth.test_admin import user_command  # noqa: F401
from tests.auth.wire import NEW_PASSWORD, PASSWORD, SCHEMA, ending, enter, post, refusal, resume
from tests.support.server import SECRET, token_for
from tests.support.wire import eventually

pytestmark = pytest.mark.usefixtures("cheap_hashes")
ANN = "ann@example.com"
REMOVALS = """
[collections.teams]
[collections.users]
references = {team = {to = 'teams', on_delete = 'cascade'}}

[groups.authenticated.rules.leave]
template = "collection('users').remove({id: userId()})"
"""


async def sign_up(gateway):
    """Ann's id, and a token of each kind. She has also asked for a reset."""
    login = await enter(gateway, "signup", ANN)
    await post(gateway, "request_reset", username=ANN)

    async def has_a_code():
        return [row for row in await all_rows(gateway.store) if row["id"][0] == "hz:code"]

    await eventually(has_a_code)
    user_id, key = login["id"], Tokens(SECRET, 60)._key
    tokens = [
        token_for(user_id),
        Tokens(SECRET, 60).sign(user_id, "password"),  # As version 0.1.0 made them.
        jwt.encode({"id": user_id, "provider": None}, key, "HS512"),  # It has no `iat`.
    ]
    return user_id, [login, *({"token": token} for token in tokens)]


async def remove_directly(store, user_id):
    [user] = await store.get(USERS, [user_id])
    assert await store.commit(USERS, [Change(user, None)]) == [True]


async def make_again(store, user_id):
    user = {"id": user_id, "groups": ["authenticated"]}
    assert await store.commit(USERS, [Change(None, user)]) == [True]


async def erased(store):
    async def is_erased():
        text = json.dumps(await all_rows(store))
        return not any(trace in text for trace in (ANN, "argon2", "hz:login"))

    await eventually(is_erased)


async def assert_ended(gateway, user_id, logins):
    assert [await refusal(gateway, login) for login in logins] == ["login_ended"] * len(logins)
    assert (await post(gateway, "login", username=ANN, password=PASSWORD))[0] == 401
    assert await gateway.engine.callers.login_of(user_id) == {}


@pytest.mark.parametrize("way", ["command", "own write", "cascade", "direct write"])
async def test_a_removal_ends_every_token_for_good(serve, store, user_command, way):  # noqa: F811
    gateway = await serve(SCHEMA + REMOVALS, allow_passwords=True, dev=True)
    user_id, logins = await sign_up(gateway)
    client = await resume(gateway, logins[0])
    if way == "command":
        await user_command("remove", ANN)
    elif way == "own write":
        options = {"collection": "users", "data": [{"id": user_id}]}
        await client.start({"type": "remove", "options": options})
    elif way == "cascade":
        await gateway.admin.put("teams", {"id": 1})
        await gateway.admin.put("users", {"id": user_id, "team": 1}, verb="update")
        await gateway.admin.write("remove", "teams", {"id": 1})
    else:
        await remove_directly(store, user_id)
    assert await ending(client) == "user_deleted"
    await erased(store)

    await gateway.server._shared.authenticator.upkeep.sweep()
    await make_again(store, user_id)
    await assert_ended(gateway, user_id, logins)


async def test_the_next_user_of_an_id_gets_in_and_a_logout_is_not_forgotten(serve, store):
    gateway = await serve(SCHEMA, allow_passwords=True)
    old = (await gateway.user("ann")).identity
    admin = Admin(gateway.engine)
    await admin.log_out("ann")
    await admin.remove("ann")
    new = await gateway.user("ann")
    assert await refusal(gateway, old) == "login_ended"
    assert await new.ids("notes") == []

    await admin.set_password("ann", NEW_PASSWORD, ANN)
    await admin.close()
    login = await enter(gateway, "login", ANN, NEW_PASSWORD)
    await gateway.server._shared.authenticator.upkeep.sweep()
    assert (await resume(gateway, login)).id == "ann"
    await enter(gateway, "login", ANN, NEW_PASSWORD)


async def test_nothing_gets_in_before_the_removal_is_on_record(serve, store, monkeypatch):
    gateway = await serve(SCHEMA, allow_passwords=True, dev=True)
    user_id, logins = await sign_up(gateway)
    failures = [unavailable()]

    async def fail_once(*arguments):
        if failures:
            raise failures.pop()
        await erase(*arguments)

    monkeypatch.setattr("horizon_py.auth.erasing.erase", fail_once)
    await gateway.admin.write("remove", "users", {"id": user_id})
    await make_again(store, user_id)
    by_password, *by_token = await asyncio.gather(
        post(gateway, "login", username=ANN, password=PASSWORD),
        *(refusal(gateway, login) for login in logins),
    )
    assert (failures, by_password[0], set(by_token)) == ([], 401, {"login_ended"})
    await erased(store)


async def test_a_removal_that_no_gateway_heard_is_found_at_the_start(serve, store):
    first = await serve(SCHEMA, allow_passwords=True, dev=True)
    user_id, logins = await sign_up(first)
    await first.stop()
    await remove_directly(store, user_id)
    gateway = await serve(allow_passwords=True)
    await erased(store)
    await make_again(store, user_id)
    await assert_ended(gateway, user_id, logins)


async def test_a_command_that_dies_after_the_removal_leaves_a_trace(serve, store, monkeypatch):
    gateway = await serve(SCHEMA)
    old = (await gateway.user("ann")).identity
    gateway.engine.callers.removals = None

    def die(*arguments):
        raise InterruptedError

    monkeypatch.setattr("horizon_py.auth.admin.erase", die)
    admin = Admin(gateway.engine)
    with pytest.raises(InterruptedError):
        await admin.remove("ann")
    await admin.close()
    await gateway.server._shared.authenticator.upkeep.sweep()
    await make_again(store, "ann")
    assert await refusal(gateway, old) == "login_ended"


async def test_a_sweep_tells_leftovers_from_users_who_are_being_made(serve, store):
    gateway = await serve(SCHEMA)
    staying = [
        {"id": ["password", "new"], "user_id": "a", "pending": True, "password_hash": "x"},
        {"id": ["anonymous", "new"], "user_id": "b"},
        {"id": ["jwt:corp", "sub"], "user_id": "c"},
        {"id": "of another program"},
    ]
    # As version 0.1.0 left it: no account leads to this row.
    leftover = {
        "id": ["password", "sha256", "long name"],
        "user_id": "d",
        "password_hash": "x",
    }
    await store.commit(LOGINS, [Change(None, row) for row in (*staying, leftover)])
    sweep = gateway.server._shared.authenticator.upkeep.sweep
    await sweep()
    rows = await all_rows(store)
    assert all(row in rows for row in staying)
    assert sorted(row["user_id"] for row in rows if row not in staying) == ["c", "d"]
    assert sum("removed_at" in row for row in rows) == 2
    await sweep()
    assert await all_rows(store) == rows


async def test_the_mark_alone_ends_everything_and_a_sweep_erases_the_rest(serve, store):
    """The state that a kill leaves between the two steps."""
    gateway = await serve(SCHEMA, allow_passwords=True, dev=True)
    user_id, logins = await sign_up(gateway)
    guest = await resume(gateway)
    for one in (user_id, guest.id):
        [account] = await store.get(LOGINS, [account_id(one)])
        await store.commit(LOGINS, [Change(account, mark_removed(account, one, time.time()))])
    assert await ending(guest) == "user_deleted"
    await assert_ended(gateway, user_id, [*logins, guest.identity])
    await gateway.server._shared.authenticator.upkeep.sweep()
    assert [row["id"][0] for row in await all_rows(store)] == ["hz:account"] * 2
    await erased(store)


async def test_a_removal_while_the_feed_is_lost_is_found(serve, store, monkeypatch):
    monkeypatch.setattr("horizon_py.auth.logins.upkeep._COMMAND_SECONDS", 0)
    gateway = await serve(SCHEMA, allow_passwords=True, dev=True)
    user_id, _ = await sign_up(gateway)
    bob = await gateway.user("bob")
    callers = gateway.engine.callers
    callers.stop()
    for one in (user_id, "bob"):
        await remove_directly(store, one)
    gateway.engine.catalog.current.clear()
    callers._listeners[USERS].missed()
    await erased(store)
    assert await ending(bob) == "user_deleted"
    await make_again(store, "bob")
    assert await refusal(gateway, bob.identity) == "login_ended"
