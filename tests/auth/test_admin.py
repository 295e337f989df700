"""`hz user` beside a running gateway, and the operations that it shares with the console."""

import asyncio
import itertools
import json
import re

import pytest

from horizon_py.auth.accounts import Accounts
from horizon_py.auth.admin import Admin
from horizon_py.errors import HorizonError
from horizon_py.store.base import Change
from horizon_py.store.sqlite.store import SqliteStore
from tests.api.conftest import until
from tests.auth.site import all_rows
from tests.auth.wire import NEW_PASSWORD, PASSWORD, SCHEMA, ending, enter, post, refusal, resume
from tests.support.commands import hz
from tests.support.server import token_for

embedded = pytest.mark.parametrize("store", ["sqlite"], indirect=True)


@pytest.fixture
def user_command(store, tmp_path, request):
    flags = []
    if request.node.callspec.params["store"] == "rethinkdb":
        port = request.getfixturevalue("rethinkdb").port
        [name] = re.findall(r"test_\w+", store.description)
        flags = ["--connect", f"127.0.0.1:{port}", "--project-name", name]

    def run(*arguments, **options):
        return asyncio.to_thread(hz, "user", *arguments, *flags, cwd=tmp_path, **options)

    return run


@pytest.fixture
async def admin(serve, cheap_hashes):
    references = "[collections.posts]\nreferences = {author = {to = 'users'}}\n"
    gateway = await serve(SCHEMA + references, allow_passwords=True)
    admin = Admin(gateway.engine)
    admin.gateway = gateway
    yield admin
    await admin.close()


async def test_the_commands_reach_a_running_gateway(serve, user_command, store):
    gateway = await serve(SCHEMA, allow_passwords=True)
    await gateway.admin.put("notes", {"id": 1, "owner": "another"})
    guest = await resume(gateway)
    untouched = await guest.watch("notes")
    line = f"{PASSWORD}\r\n".encode()
    user_id = (await user_command("add", "Zoë", "--group", "staff", stdin=line)).strip()
    client = await resume(gateway, await enter(gateway, "login", "zoë"))
    watch = await client.watch("notes")
    assert (client.id, watch.rows) == (user_id, [])

    printed = await user_command("groups", "zoë", "--add", "admin", "--remove", "staff")
    assert printed == "default, authenticated, admin\n"
    await watch.shows([1])
    table = (await user_command("list")).splitlines()
    assert table[1].split()[:5] == [user_id, "zoë", "-", "password", "default,authenticated,admin"]
    assert len(table) == 4

    await user_command("logout", user_id)
    assert await ending(client) == "login_ended"
    client = await resume(gateway, await enter(gateway, "login", "zoë"))
    await user_command("set-password", "zoë", "--password", NEW_PASSWORD)
    assert await ending(client) == "login_ended"
    client = await resume(gateway, await enter(gateway, "login", "zoë", NEW_PASSWORD))
    await user_command("remove", "zoë")
    assert await ending(client) == await refusal(gateway, client.identity) == "user_deleted"
    [left] = [row for row in await all_rows(store) if user_id in json.dumps(row)]
    assert left.keys() == {"id", "user_id", "removed_at", "not_before"}
    assert 'No user has the id, name or address "zoë"' in await user_command(
        "logout", "zoë", fails=True
    )

    await guest.put("notes", {"id": 2, "owner": guest.id}, verb="insert")
    await untouched.shows([2])


@embedded
async def test_a_command_fails_no_request_of_others(serve, user_command, monkeypatch):
    monkeypatch.setattr("horizon_py.engine.state.callers._MENDING_SECONDS", 60, raising=False)
    gateway = await serve(SCHEMA)
    ann, bob = await gateway.user("ann"), await gateway.user("bob")
    command = asyncio.ensure_future(user_command("remove", "bob"))

    async def repeat(request):
        while not command.done():
            await request()

    async def reconnect():
        await (await gateway.connect(token_for("ann"))).close()

    ids = itertools.count()
    await asyncio.gather(
        command,
        repeat(lambda: ann.fetch("notes")),
        repeat(lambda: ann.put("notes", {"id": next(ids), "owner": "ann"}, verb="insert")),
        repeat(reconnect),
    )
    assert await ending(bob) == "user_deleted"


@embedded
@pytest.mark.parametrize("cause", ["slow", "own write"])
async def test_catching_up_with_a_command_fails_closed(serve, tmp_path, monkeypatch, cause):
    gateway = await serve(SCHEMA)
    engine, ann = gateway.engine, await gateway.user("ann")
    follow, asked, go_on = engine.callers.follow, asyncio.Event(), asyncio.Event()

    async def held_up():
        asked.set()
        await go_on.wait()
        await follow()

    monkeypatch.setattr(engine.callers, "follow", held_up)
    seconds = 0.01 if cause == "slow" else 60
    monkeypatch.setattr("horizon_py.engine.state.callers._MENDING_SECONDS", seconds)
    command = SqliteStore(tmp_path / ".hz" / "data.sqlite", owner=False)
    await command.open(create=False)
    [doc] = await command.get("users", ["ann"])
    await command.commit("users", [Change(None, {"id": "bob"})])
    await command.close()
    await asked.wait()
    if cause == "own write":
        assert engine.ready
        await engine.documents.commit("users", Change(doc, None))
    else:
        await until(lambda: not engine.ready)
    assert not engine.ready
    go_on.set()
    await engine.catalog.current.wait()
    if cause == "own write":
        assert await ending(ann) == "user_deleted"


async def test_users_are_paged_searched_and_found(admin):
    gateway = admin.gateway
    ada = await admin.add("Ada@example.com", PASSWORD, ["staff"])
    guest = await resume(gateway)
    former = await enter(gateway, "signup", "admin", login=(await resume(gateway)).identity)
    await gateway.admin.put("users", {"id": 7})

    everybody = await admin.users()
    first = await admin.users(limit=2)
    assert first + await admin.users(after=first[-1].id) == everybody
    assert len(everybody) == 5
    for text, ids in [("ADA@", [ada]), ("staff", [ada]), (guest.id[:13], [guest.id]), ("zzz", [])]:
        assert [user.id for user in await admin.users(text)] == ids
    [user] = await admin.users(former["id"])
    assert (user.name, user.providers, user.logins) == ("admin", ["password"], 1)
    assert [user.id for user in await admin.users("anonymous")] == [guest.id]
    assert [await admin.find(x) for x in ("admin", "7", " ada@EXAMPLE.com")] == ["admin", 7, ada]


@embedded
async def test_a_username_does_not_pass_for_anothers_verified_address(admin):
    await admin.gateway.user("real")
    accounts = Accounts(admin.gateway.engine.documents, 1)
    await accounts.note("real", email="bob@example.com")
    assert await admin.find("Bob@example.com") == "real"
    await enter(admin.gateway, "signup", "bob@example.com")
    with pytest.raises(HorizonError, match="fits several"):
        await admin.find("Bob@example.com")
    await accounts.note(
        ada := await admin.add("ada@example.com", PASSWORD), email="ada@example.com"
    )
    assert await admin.find("ada@example.com") == ada


@embedded
async def test_what_cannot_be_done_says_why(admin):
    gateway = admin.gateway
    ada = await admin.add("ada", PASSWORD)
    await admin.add("7", PASSWORD)
    await gateway.admin.put("users", {"id": 7})
    await gateway.admin.put("posts", {"id": 1, "author": ada})
    for work, words in [
        (admin.add("ADA", PASSWORD), "taken"),
        (admin.add("bob", "short"), "8 characters"),
        (admin.add("bob", "caf\udce9 au lait"), "UTF-8"),
        (admin.add("bob", PASSWORD, ["a\nb"]), "name of a group"),
        (admin.find("7"), "fits several"),
        (admin.find("\udce9"), "No user"),
        (admin.log_out({}), "cannot be a user's id"),
        (admin.set_password("admin", PASSWORD), "no username"),
        (admin.set_password("admin", PASSWORD, "ada"), "taken"),
        (admin.set_password(ada, PASSWORD, "bob"), "another username"),
        (admin.remove("admin"), "cannot be removed"),
        (admin.remove(ada), "posts"),
    ]:
        with pytest.raises(HorizonError, match=words):
            await work
    assert (await enter(gateway, "login"))["id"] == ada
    assert (await post(gateway, "login", username="bob", password=PASSWORD))[0] == 401

    await admin.set_password("admin", PASSWORD, "root")
    assert (await enter(gateway, "login", "root"))["id"] == "admin"
    await gateway.connect(token_for("admin"))
