"""`shape`, `unique` and `references`, on one gateway and on two."""

import asyncio
import random

import pytest

from horizon_py.engine.write.constraints.unfinished import JOBS
from horizon_py.engine.write.importing import importing
from horizon_py.engine.write.stored_rows import check_stored
from horizon_py.protocol.limits import Limits
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.requests import Write
from horizon_py.rules.compile.constraint_syntax import compile_constraints
from horizon_py.rules.model.principal import Principal
from horizon_py.ruletools.attempt import attempt
from horizon_py.ruletools.explain.dry_run import DryRun
from horizon_py.store.base import ADMIN_USER, Change
from tests.engine.write.conftest import Stall, codes
from tests.support.wire import eventually

SCHEMA = """
[collections.spaces]
unique = [["name"]]
[collections.tasks]
shape = '''{ws: optional(any()), title: optional(any()), up: optional(any()),
  n: optional(integer(0, 1))}'''
unique = [["ws", "title"]]
references.ws = {to = "spaces", on_delete = "cascade"}
references.up = {to = "tasks", on_delete = "cascade"}
[collections.bills]
references.task = {to = "tasks"}
references.ws = {to = "spaces", on_delete = "cascade"}
[collections.notes]
references."about.task" = {to = "tasks", on_delete = "clear"}
"""


async def rows(store, collection):
    return [row async for page in store.scan(collection, Scan(PRIMARY)) for row in page]


async def test_each_constraint_binds_with_the_rules_off_and_only_after_them(serve):
    gateway = await serve(SCHEMA, permissions=False)
    client = await gateway.connect()
    long = "x" * 300
    for verb, collection, *steps in [
        ("insert", "spaces", ({"id": 1, "name": "a"}, "ok"), ({"name": "a"}, "not_unique")),
        ("insert", "spaces", ({"id": 1, "name": "a"}, "document_exists")),
        (
            "insert",
            "spaces",
            ({}, "ok"),
            ({}, "ok"),
            ({"name": None}, "ok"),
            ({"name": None}, "ok"),
        ),
        ("insert", "spaces", ({"name": {"a": 1}}, "bad_document"), ({"name": ["a"]}, "ok")),
        ("insert", "spaces", ({"name": long + "1"}, "ok"), ({"name": long + "2"}, "ok")),
        ("insert", "spaces", ({"name": long + "1"}, "not_unique")),
        ("store", "spaces", ({"id": 1, "name": "b"}, "ok"), ({"id": 2, "name": "a"}, "ok")),
        ("update", "spaces", ({"id": 1, "x": 1}, "ok"), ({"id": 2, "name": "b"}, "not_unique")),
        (
            "store",
            "tasks",
            ({"id": 1, "ws": 1, "title": "t"}, "ok"),
            ({"ws": 2, "title": "t"}, "ok"),
        ),
        ("store", "tasks", ({"ws": 1.0, "title": "t"}, "not_unique"), ({"x": 1}, "bad_document")),
        ("store", "tasks", *(({"ws": ws}, "bad_reference") for ws in (3, "1", {}, [1], long))),
        ("store", "tasks", ({"id": 5, "up": 5}, "ok"), ({"id": 6, "up": 7}, "bad_reference")),
        ("store", "tasks", ({"id": 7}, "ok"), ({"id": 8, "up": 7}, "ok")),
        (
            "update",
            "tasks",
            *(({"id": 1, "n": {"$hz_add$": 1}}, c) for c in ("ok", "bad_document")),
        ),
        ("store", "bills", ({"id": 1, "task": 8}, "ok")),
        ("remove", "tasks", ({"id": 8}, "still_referenced"), ({"id": 7}, "still_referenced")),
        ("update", "bills", ({"id": 1, "task": {"$hz_unset$": True}}, "ok")),
        ("remove", "tasks", ({"id": 5}, "ok"), ({"id": 7}, "ok"), ({"id": 8}, "ok")),
    ]:
        docs, expected = zip(*steps, strict=True)
        assert await codes(client, verb, collection, *docs) == list(expected), (verb, docs)
    (result,) = await client.write("insert", "tasks", {"n": "1"})
    assert result["error"].startswith('The document does not fit the shape of "tasks": "n" must')

    guarded = await serve()
    assert await codes(guarded.admin, "insert", "spaces", {"name": "a"}) == ["not_unique"]
    stranger = await guarded.connect()
    assert await codes(stranger, "insert", "spaces", {"name": "a"}) == ["not_permitted"]


@pytest.mark.parametrize("large", [False, True])
async def test_a_cascade_goes_down_chains_and_loops_and_reaches_watchers(serve, request, large):
    if large:
        request.getfixturevalue("small_cascades")
    gateway = await serve(SCHEMA)
    admin = gateway.admin
    await admin.put("spaces", {"id": 1}, {"id": 2})
    await admin.put("tasks", *({"id": n, "ws": 1} for n in range(300)), {"id": "kept", "ws": 2})
    await admin.put("tasks", *({"id": n, "up": n - 1} for n in range(300, 305)))
    await admin.put("tasks", {"id": 299, "up": 304}, verb="update")
    await admin.put("notes", {"id": 1, "about": {"task": 304, "why": 1}})
    await admin.put("bills", {"id": "inside", "task": 304, "ws": 1}, {"id": "outside", "task": 302})
    assert await codes(admin, "remove", "spaces", {"id": 1}) == ["still_referenced"]
    assert len(await admin.ids("tasks")) == 306
    await admin.put("bills", {"id": "outside"}, verb="remove")
    tasks, notes = await admin.watch("tasks"), await admin.watch("notes")
    await admin.put("spaces", {"id": 1}, verb="remove")
    await tasks.shows(["kept"])
    await notes.shows([{"id": 1, "about": {"why": 1}}])

    async def is_finished():
        return not (await rows(gateway.store, JOBS) or await admin.ids("bills"))

    await eventually(is_finished)


async def test_racers_on_two_gateways_leave_no_duplicate_and_no_orphan(serve):
    gateways = [await serve(SCHEMA, permissions=False), await serve(permissions=False)]
    clients = [await gateway.connect() for gateway in gateways * 4]
    rng, admin = random.Random(3), gateways[0].admin

    async def soon(*write):
        await asyncio.sleep(rng.uniform(0, 0.02))
        return (await codes(*write))[0]

    for n in range(8):
        docs = [{"id": [n, k], "name": n} for k in range(8)]
        said = await asyncio.gather(*map(soon, clients, ["insert"] * 8, ["spaces"] * 8, docs))
        assert sorted(said) == ["not_unique"] * 7 + ["ok"]
        ws = [n, said.index("ok")]
        await admin.put("tasks", {"id": n, "ws": ws})
        removal, bill, *children = await asyncio.gather(
            soon(clients[0], "remove", "spaces", {"id": ws}),
            soon(clients[1], "insert", "bills", {"task": n}),
            *(soon(c, "insert", "tasks", rng.choice([{"ws": ws}, {"up": n}])) for c in clients[2:]),
        )
        assert (removal, bill) in (("ok", "bad_reference"), ("still_referenced", "ok"))
        assert set(children) <= {"ok", "bad_reference"}
    constraints = gateways[0].engine.catalog.stored_rules.constraints
    assert await check_stored(gateways[0].store, constraints, {}) == []


@pytest.mark.usefixtures("small_cascades")
async def test_a_row_made_under_an_old_id_does_not_inherit_its_children(serve, monkeypatch):
    first, second = await serve(SCHEMA), await serve()
    await first.admin.put("spaces", {"id": 1})
    await first.admin.put("tasks", *({"id": n, "ws": 1} for n in range(30)))
    stall = Stall(monkeypatch, first.store, "tasks", after=1)
    removal = asyncio.create_task(first.admin.put("spaces", {"id": 1}, verb="remove"))
    await stall.reached.wait()
    assert await codes(second.admin, "insert", "spaces", {"id": 1}, timeout=100) == ["timed_out"]
    again = asyncio.create_task(second.admin.put("spaces", {"id": 1}))
    stall.go.set()
    await asyncio.gather(removal, again)
    await second.admin.put("tasks", {"id": "new", "ws": 1})
    assert await first.admin.ids("tasks") == ["new"]


async def test_a_cascade_meets_its_own_request_and_a_racing_update(serve, monkeypatch):
    gateway = await serve(
        SCHEMA
        + """
        [groups.default.rules.remove]
        template = "collection('tasks').remove(any())"
        where = "or({up: missing()}, exists('tasks', {id: outer('up')}))"
        """
    )
    admin, visitor = gateway.admin, await gateway.connect()

    async def is_finished():
        return not (await rows(gateway.store, JOBS) or await admin.ids("tasks"))

    # Removing the first takes away the right to remove the second.
    await admin.put("tasks", {"id": 1}, {"id": 2, "up": 1}, {"id": 3, "up": 2})
    assert await codes(visitor, "remove", "tasks", {"id": 1}, {"id": 2}) == ["ok", "ok"]
    await eventually(is_finished)

    # The second row of the cascade has changed by the time of the commit.
    await admin.put("spaces", {"id": 1})
    await admin.put("tasks", {"id": 1, "ws": 1}, {"id": 2, "ws": 1, "up": 1})
    other, stall = await serve(), Stall(monkeypatch, gateway.store, "tasks")
    removal = asyncio.create_task(admin.put("spaces", {"id": 1}, verb="remove"))
    await stall.reached.wait()
    await other.admin.put("tasks", {"id": 2, "n": 1}, verb="update")
    stall.go.set()
    await removal
    await eventually(is_finished)


@pytest.mark.usefixtures("small_cascades")
@pytest.mark.parametrize("moved", ["folders", "bills"])
async def test_a_row_cannot_leave_a_cascade_that_counted_on_its_going(serve, monkeypatch, moved):
    cascade = '{to = "spaces", on_delete = "cascade"}'
    first = await serve(f"""
        [collections.spaces]
        [collections.tasks]
        references.ws = {cascade}
        [collections.folders]
        references.ws = {cascade}
        [collections.bills]
        references.task = {{to = "tasks"}}
        references.folder = {{to = "folders", on_delete = "cascade"}}
    """)
    second, admin = await serve(), first.admin
    await admin.put("spaces", {"id": 1}, {"id": 2})
    await admin.put("tasks", {"id": 1, "ws": 1})
    folders = [{"id": -n, "ws": 1} for n in range(30)]
    await admin.put("folders", *folders, {"id": 1, "ws": 1}, {"id": 2, "ws": 2})
    await admin.put("bills", {"id": 1, "task": 1, "folder": 1})
    stall = Stall(monkeypatch, first.store, "folders", after=1)
    removal = asyncio.create_task(admin.put("spaces", {"id": 1}, verb="remove"))
    await stall.reached.wait()
    move = {"id": 1, "ws" if moved == "folders" else "folder": 2}
    said = await codes(second.admin, "update", moved, move, timeout=100)
    # Nor can a `restrict` come to refer to a row that the cascade has yet to reach.
    assert await codes(second.admin, "insert", "bills", {"task": 1}) == ["bad_reference"]
    stall.go.set()
    await removal
    assert said == ["timed_out"]
    assert await check_stored(first.store, first.engine.catalog.stored_rules.constraints, {}) == []
    # A former parent need not exist, or nobody could mend what another program has left.
    await first.store.commit(moved, [Change(None, {"id": 9, "ws": 9, "folder": 9, "task": 9})])
    assert await codes(admin, "update", moved, move | {"id": 9}) == ["ok"]


async def test_a_shape_that_changes_far_into_a_literal_is_checked_again(store):
    old, new = (
        {"users": compile_constraints({"shape": f"anyObject({{a: optional('{'x' * 300}{end}')}})"})}
        for end in "12"
    )
    await store.commit("users", [Change(None, {"id": 1, "a": "x" * 300 + "1"})])
    assert await check_stored(store, old, {}) == []
    assert len(await check_stored(store, new, old)) == 1


async def test_a_slow_commit_holds_no_value_and_makes_no_duplicate(serve, monkeypatch):
    first, second = await serve(SCHEMA), await serve()
    stall = Stall(monkeypatch, first.store, "spaces")
    late = asyncio.create_task(codes(first.admin, "insert", "spaces", {"id": 1, "name": "a"}))
    await stall.reached.wait()
    assert await codes(second.admin, "insert", "spaces", {"id": 2, "name": "a"}) == ["ok"]
    stall.go.set()
    assert await late == ["not_unique"]
    assert await first.admin.ids("spaces") == [2]


async def test_stored_rows_are_checked_and_an_import_is_bound(serve):
    gateway = await serve(SCHEMA)
    store, constraints = gateway.store, gateway.engine.catalog.stored_rules.constraints
    async with importing(store, Limits()) as importer:
        results = await importer.write(
            "spaces", "insert", [{"id": n, "name": n % 2} for n in range(3)]
        )
    assert [result.get("code") for result in results] == [None, None, "not_unique"]
    assert await check_stored(store, constraints, {}) == []
    foreign = {
        "spaces": [{"id": 2, "name": 1}, {"id": 3, "name": {}}],
        "tasks": [{"id": 1, "n": 5}, {"id": 2, "ws": 9}],
        "bills": [{"id": n, "task": "gone"} for n in range(9)],
    }
    for name, docs in foreign.items():
        await store.commit(name, [Change(None, doc) for doc in docs])
    lines = await check_stored(store, constraints, {})
    assert lines[4:6] == [
        'bills: document 4: "task" is "gone", which is no id in tasks',
        "bills: and more",
    ]
    assert [line.split(" must")[0] for line in lines[6:]] == [
        'spaces: document 3: "name"',
        'spaces: document 2: has the same "name" as 1',
        'tasks: document 1: "n"',
        'tasks: document 2: "ws" is 9, which is no id in spaces',
    ]
    assert await check_stored(store, constraints, constraints) == []


async def test_a_dry_run_meets_the_constraints_and_leaves_no_trace(serve, monkeypatch):
    gateway = await serve(SCHEMA)
    await gateway.admin.put("spaces", {"id": 1, "name": "a"})
    await gateway.admin.put("tasks", {"id": 1, "ws": 1})
    for method in ("transact", "commit", "create_collection"):
        monkeypatch.setattr(gateway.store, method, None)
    names = [{"id": 2, "name": "a"}, {"id": 1, "name": "b"}, {"id": 2, "name": "a"}, {"name": "b"}]
    for write, expected in [
        (Write("spaces", "store", names), ["not_unique", "allowed", "allowed", "not_unique"]),
        (
            Write("tasks", "store", [{"id": 2}, {"up": 2}, {"up": 3}]),
            ["allowed"] * 2 + ["bad_reference"],
        ),
        (Write("spaces", "remove", [{"id": 1}]), ["allowed"]),
    ]:
        run = DryRun(gateway.engine)
        outcome = await attempt(run.finder, run.guard, Principal(ADMIN_USER), write, 10)
        assert outcome.verdicts(write) == expected
        assert len(outcome.changes) == expected.count("allowed")
