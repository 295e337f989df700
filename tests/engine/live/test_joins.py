"""Gates, recursion and the clock: rules that rest on more than the row."""

import logging
import time

from horizon_py.query.values import time_value
from tests.support.wire import eventually

ROOMS = """
[collections.messages]
indexes = ["room", "room_at", "at"]
[collections.members]
indexes = ["user", "room_user"]
[groups.default.rules.read]
template = "collection('messages').anyRead()"
where = "exists('members', {room: outer('room'), user: userId()})"
aggregate = true
"""
DRIVE = """
[conditions]
sees = "or({owner: userId()}, exists('folders', and({id: outer('parent')}, is('sees'))))"
[collections.folders]
indexes = ["owner", "parent"]
[groups.default.rules.read]
template = "collection('folders').anyRead()"
where = "is('sees')"
"""
CLOCK = """
[collections.posts]
indexes = ["at"]
[groups.default.rules.read]
template = "collection('posts').anyRead()"
where = "or({at: and(lte(now()), gt(now(-1)))}, caller({until: gt(now())}))"
"""
LATEST = {"order": [["at"], "descending"], "limit": 2}


async def test_members_share_a_view_and_one_who_leaves_gets_no_later_row(serve):
    gateway = await serve(ROOMS)
    admin, names = gateway.admin, ["ann", "bob", "cat"]
    await admin.put("members", *({"id": name, "user": name, "room": "a"} for name in names))
    clients = [await gateway.user(name) for name in names]
    watches = [await c.watch("messages", find_all=[{"room": "a"}], **LATEST) for c in clients]
    assert len(gateway.engine.views) == 1
    for n in range(5):
        await admin.put("members", {"id": "bob"}, verb="remove")
        await admin.put("messages", {"id": "secret", "room": "a", "at": 99})
        await watches[0].shows(["secret", *range(n - 1, -1, -1)][:2])
        await watches[1].shows([])
        await admin.put("messages", {"id": "secret"}, verb="remove")
        await admin.put("members", {"id": "bob", "user": "bob", "room": "a"})
        await admin.put("messages", {"id": n, "room": "a", "at": n})
        await watches[1].shows([*range(n, -1, -1)][:2])
    assert "secret" not in str(clients[1].frames)
    assert len(gateway.engine.views) == 1


async def test_a_lost_room_sends_none_of_the_rows_behind_the_window(serve):
    gateway = await serve(ROOMS)
    admin, ann = gateway.admin, await gateway.user("ann")
    await admin.put("members", *({"id": room, "user": "ann", "room": room} for room in "ab"))
    await admin.put("messages", *({"id": f"b{n}", "room": "b", "at": n} for n in range(3)))
    await admin.put("messages", *({"id": f"a{n}", "room": "a", "at": 10 + n} for n in range(40)))
    watch = await ann.watch("messages", **LATEST)
    count = await ann.watch("messages", aggregate=["count"])
    await admin.put("members", {"id": "a"}, verb="remove")
    await watch.shows(["b2", "b1"])
    await count.shows([{"id": "count", "value": 3}])
    sent = {change["new_val"]["id"] for change in watch.changes if change["new_val"]}
    assert sent == {"a39", "a38", "b2", "b1"}
    await admin.put("members", {"id": "a", "user": "ann", "room": "a"})
    await watch.shows(["a39", "a38"])
    await count.shows([{"id": "count", "value": 43}])


async def test_a_loop_in_the_data_grants_nothing_by_itself(serve):
    gateway = await serve(DRIVE)
    admin, ann = gateway.admin, await gateway.user("ann")
    loop = [{"id": 1, "parent": 3}, {"id": 2, "parent": 1}, {"id": 3, "parent": 2}]
    await admin.put("folders", *loop, {"id": 4, "parent": 3})
    watches = [await ann.watch("folders"), await ann.watch("folders", find={"id": 4})]
    watches.append(await ann.watch("folders", find_all=[{"parent": 3}]))
    for owner, seen in [("ann", [[1, 2, 3, 4], [4], [1, 4]]), ("bob", [[], [], []])] * 2:
        await admin.put("folders", {"id": 2, "owner": owner}, verb="update")
        for watch, ids in zip(watches, seen, strict=True):
            await watch.shows(ids, ordered=False)
        assert await ann.ids("folders") == seen[0]


async def test_nothing_is_granted_past_32_levels_and_the_log_says_so(serve, caplog, monkeypatch):
    monkeypatch.setattr("horizon_py.engine.read.links.related._next_log", {})
    gateway = await serve(DRIVE)
    admin, ann = gateway.admin, await gateway.user("ann")
    chain = ({"id": n, "parent": n - 1} for n in range(1, 40))
    await admin.put("folders", {"id": 0, "owner": "ann"}, *chain)
    with caplog.at_level(logging.WARNING):
        watch = await ann.watch("folders")
    assert sorted(watch.ids) == list(range(33))
    assert "more than 32 levels of folders" in caplog.text
    assert [await ann.ids("folders", find={"id": n}) for n in (32, 33)] == [[32], []]
    await admin.put("folders", {"id": 10, "parent": 0}, verb="update")
    await watch.shows(range(40), ordered=False)


async def test_rows_enter_and_leave_an_idle_watch_by_the_clock(serve):
    gateway = await serve(CLOCK)
    ann = await gateway.user("ann")
    watch = await ann.watch("posts")
    soon = time.time() + 1.5
    await gateway.admin.put("posts", {"id": 1, "at": time_value(soon)}, {"id": 2, "at": soon})
    await watch.shows([1])
    assert time.time() >= soon
    await watch.shows([])
    assert time.time() >= soon + 0.99
    until = time.time() + 1.5
    await gateway.admin.put("users", {"id": "ann", "until": time_value(until)}, verb="update")
    await watch.shows([1, 2], ordered=False)
    await eventually(lambda: not watch.ids)
    assert time.time() >= until - 0.01
