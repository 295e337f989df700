"""The options of `order` over many rows, against a plain sort."""

import itertools
import random

from horizon_py.engine.read.rows.sorting import Sorter
from horizon_py.engine.state.pace import Pace
from horizon_py.protocol.frames import encode
from horizon_py.query.requests import Sorting
from horizon_py.query.rows import EncodedRows, column, joined
from horizon_py.query.selection import Selection
from horizon_py.query.values import time_value
from tests.support.wire import call

KINDS = {
    "numbers": [-1.5, 0, 0.0, 1, 2, 2.5, 10**15, *range(3, 40)],
    "strings": ["", "a", "A", "b", "B\n", "\0", "é", "É", "\uffff", "\U0001f600", '"due":1'],
    "times": [time_value(seconds) for seconds in (-5, 0, 0.5, 1, 2, 3)],
    "objects": [{"a": 1}, time_value(1), time_value(0)],
    "mixed": [True, False, 0, 1, "1", [], [1], [None], {"a": 1}, time_value(1)],
}


def encoded(docs):
    return EncodedRows.of(b"\n".join(map(encode, docs)))


def some_docs(draw, values, path):
    docs = [{"id": n, "tie": draw.randrange(3)} for n in range(120)]
    for doc in draw.sample(docs, 100):
        value = draw.choice([None, *values])
        doc[path[0]] = {path[1]: value} if len(path) > 1 and draw.random() < 0.9 else value
    draw.shuffle(docs)
    return docs


async def test_the_first_rows_are_those_of_a_whole_sort():
    draw = random.Random(1)
    paths = [("due",), ("in", "due"), ('a "name"\n',)]
    sortings = [Sorting("last"), Sorting("first", True), Sorting(None, True)]
    for values, path, sorting, descending in itertools.product(
        KINDS.values(), paths, sortings, (False, True)
    ):
        docs = some_docs(draw, values, path)
        whole = Selection("t", [{}], (path, ("tie",)), descending, sorting=sorting)
        ordered = sorted(filter(whole.place, docs), key=whole.place)
        for after, enough in itertools.product((None, 7, 50), (1, 12, None)):
            start = ordered[after] if after and after < len(ordered) else None
            rest = ordered[after + 1 :] if start else ordered
            selection = whole.starting_after(start) if start else whole
            sorter = Sorter(selection, lambda doc: doc["id"] % 3 > 0, enough, Pace())
            await sorter.add(joined([encoded(docs[:30]), encoded(docs[30:60])]))
            await sorter.add(docs[50:90])
            await sorter.add(encoded(docs[90:]))
            assert sorter.rows() == [doc for doc in rest if doc["id"] % 3][:enough], selection


async def test_a_short_list_tests_few_rows():
    docs = [{"id": n, "due": n * 7919 % 2000} for n in range(2000)]
    tested = []
    selection = Selection("t", [{}], (("due",),), sorting=Sorting("last"))
    sorter = Sorter(selection, lambda doc: tested.append(doc) or True, 50, Pace())
    await sorter.add(encoded(docs))
    assert [doc["due"] for doc in sorter.rows()] == list(range(50))
    assert len(tested) == 50


def test_a_column_has_only_the_rows_own_field():
    docs = [{"a": {"due": 1}}, {"due": {"due": 2}, "b": [{"due": 3}]}, {"due": None}]
    assert column(encoded(docs), ("due",)) == [None, {"due": 2}, None]
    assert column(encoded(docs), ("due", "due")) == [None, 2, None]


async def test_a_list_from_ranges_of_several_pages(serve):
    gateway = await serve('[collections.tasks]\nindexes = ["state"]')
    tasks = [{"id": n, "state": "ab"[n % 8 == 0], "due": n * 7919 % 1000} for n in range(2600)]
    await gateway.admin.put("tasks", *tasks)
    wanted = sorted(tasks, key=lambda task: (task["due"], task["id"]), reverse=True)
    order = [["due"], "descending", {"missing": "first"}]
    for options in ({}, {"filter": {"state": call("oneOf", ["a", "b"])}}):
        ids = await gateway.admin.ids("tasks", order=order, limit=2599, pluck=["due"], **options)
        assert ids == [task["id"] for task in wanted[:2599]]
        watch = await gateway.admin.watch("tasks", order=order, limit=5, after=wanted[9], **options)
        assert watch.ids == [task["id"] for task in wanted[10:15]]
