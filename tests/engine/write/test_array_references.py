"""References from an array's items."""

import asyncio
import json
import random

import pytest

from horizon_py.engine.write.constraints.unfinished import JOBS
from horizon_py.engine.write.finishing import Finisher
from horizon_py.engine.write.stored_rows import check_stored
from horizon_py.errors import unavailable
from horizon_py.gateway.console.schema import schema_report
from horizon_py.rules.compile.constraint_syntax import ConstraintError, compile_constraints
from horizon_py.schema.dump import dump_schema
from horizon_py.store.base import Change
from horizon_py.transfer.faults import BadFile
from tests.engine.write.conftest import codes
from tests.engine.write.test_integrity import rows
from tests.support.server import apply_schema
from tests.support.wire import eventually
from tests.transfer.files import load, stored

SCHEMA = """
[collections.labels]
[collections.tasks]
references.labels = {to = "labels", each = true, on_delete = "clear"}
[collections.views]
references."of.labels" = {to = "labels", each = true, on_delete = "cascade"}
[collections.pages]
references.views = {to = "views", each = true}
references.labels = {to = "labels", each = true, on_delete = "cascade"}
[collections.people]
shape = "{friends: anyArray(number())}"
references.friends = {to = "people", each = true, on_delete = "clear"}
"""


async def labels_of_tasks(store):
    return [row.get("labels") for row in await rows(store, "tasks")]


async def test_each_item_must_exist_and_a_removal_does_as_declared(serve):
    gateway = await serve(SCHEMA)
    admin, store = gateway.admin, gateway.store
    await admin.put("labels", *({"id": id} for id in (1, 2, 3, 4, 5, [1, 2])))
    good = [[], None, [1, 2, 1.0, 3], [[1, 2], 2]]
    bad = [[1, 9], [None], ["1"], [{}], ["x" * 300], 1, {"a": 1}]
    docs = [{"id": n, "labels": labels} for n, labels in enumerate(good + bad)]
    assert await codes(admin, "insert", "tasks", *docs) == ["ok"] * 4 + ["bad_reference"] * 7
    pushes = [{"id": 0, "labels": {"$hz_push$": [id]}} for id in (9, 1)]
    assert await codes(admin, "update", "tasks", *pushes) == ["bad_reference", "ok"]
    await admin.put(
        "views", *({"id": n, "of": {"labels": ids}} for n, ids in enumerate([[1, 2], [3, 4]]))
    )
    await admin.put("pages", {"id": 1, "views": [1], "labels": [5, 4]})
    assert await codes(admin, "remove", "views", {"id": 1}) == ["still_referenced"]
    assert await codes(admin, "remove", "labels", {"id": 3}) == ["still_referenced"]
    await admin.put("labels", {"id": 1}, {"id": 2}, verb="remove")
    assert await labels_of_tasks(store) == [[], None, [3], [[1, 2]]]
    assert await admin.ids("views") == [1]
    # The page goes too, so it restricts nothing.
    await admin.put("labels", {"id": 4}, {"id": [1, 2]}, verb="remove")
    assert await admin.ids("views") == await admin.ids("pages") == []
    assert await labels_of_tasks(store) == [[], None, [3], []]

    metadata, ruleset = await store.metadata(), gateway.engine.catalog.stored_rules
    shown = {one["name"]: one for one in schema_report(metadata, ruleset)["collections"]}
    assert shown["tasks"]["indexes"] == ["labels[]"]
    assert shown["tasks"]["references"][0]["path"] == ["labels[]"]
    await apply_schema(store, dump_schema(metadata))
    assert dump_schema(await store.metadata()) == dump_schema(metadata)
    assert await codes(admin, "insert", "tasks", {"labels": [1]}) == ["bad_reference"]

    foreign = [{"id": 7, "labels": [3, 9]}, {"id": 8, "labels": 3}]
    await store.commit("tasks", [Change(None, doc) for doc in foreign])
    assert await check_stored(store, ruleset.constraints, {}) == [
        'tasks: document 8: "labels" must be an array of ids in "labels"',
        'tasks: document 7: "labels" holds 9, which is no id in labels',
    ]
    await admin.put("tasks", {"id": 7, "labels": [9, 5]}, verb="update")


async def test_racers_on_two_gateways_leave_no_dangling_item(serve):
    first, second, rng = await serve(SCHEMA), await serve(), random.Random(1)

    async def soon(*write):
        await asyncio.sleep(rng.uniform(0, 0.02))
        return (await codes(*write))[0]

    await first.admin.put("labels", *({"id": id} for id in ("kept", *range(6))))
    await first.admin.put("tasks", *({"id": n, "labels": ["kept"]} for n in range(6)))
    for id in range(6):
        pushes = [
            soon(gateway.admin, "update", "tasks", {"id": n, "labels": {"$hz_push$": [id]}})
            for n, gateway in enumerate([first, second] * 3)
        ]
        said = await asyncio.gather(soon(first.admin, "remove", "labels", {"id": id}), *pushes)
        assert said[0] == "ok" and set(said) <= {"ok", "bad_reference"}
    assert await labels_of_tasks(first.store) == [["kept"]] * 6


@pytest.mark.usefixtures("small_cascades")
async def test_a_clearing_that_was_cut_short_is_taken_up_again(serve, monkeypatch):
    gateway = await serve(SCHEMA)
    await gateway.admin.put("labels", {"id": 1}, {"id": 2})
    await gateway.admin.put("tasks", *({"id": n, "labels": [1, 2]} for n in range(300)))
    step, steps = Finisher._step, []

    async def failing_once(*arguments):
        steps.append(None)
        if len(steps) == 4:
            raise unavailable()
        return await step(*arguments)

    monkeypatch.setattr(Finisher, "_step", failing_once)
    await gateway.admin.put("labels", {"id": 1}, verb="remove")

    async def is_finished():
        return not await rows(gateway.store, JOBS)

    await eventually(is_finished)
    assert len(steps) > 4
    assert await labels_of_tasks(gateway.store) == [[2]] * 300


async def test_an_import_checks_each_item_and_lets_rows_refer_to_each_other(store):
    await apply_schema(store, SCHEMA)
    docs = [{"id": n, "friends": ids} for n, ids in enumerate([[1, 2, 1], [0], [3], []])]
    assert await load(store, "people", json.dumps(docs)) == (4, 0, 0)
    assert await stored(store, "people") == docs
    await load(store, "labels", '[{"id": 1}]')
    with pytest.raises(BadFile) as caught:
        await load(store, "tasks", '{"labels": [1, 9]}\n{"labels": 1}\n{"labels": [1]}\n')
    assert caught.value.faults == [
        (1, '"labels" holds 9, which is no id in labels'),
        (2, '"labels" must be an array of ids in "labels"'),
    ]


@pytest.mark.parametrize(
    ("keys", "each", "message"),
    [
        ({}, "yes", "true or false"),
        ({"shape": "{a: optional(anyArray(string()))}"}, False, "add each = true"),
        ({"shape": "{a: string()}"}, True, "needs a list"),
        ({"shape": "{a: [string(), string()]}"}, True, "break the shape"),
        ({"unique": [["a", "b"]]}, True, "break `unique`"),
    ],
)
def test_what_cannot_hold_is_refused(keys, each, message):
    reference = {"to": "t", "each": each, "on_delete": "clear"}
    with pytest.raises(ConstraintError, match=message):
        compile_constraints(keys | {"references": {"a": reference}})
