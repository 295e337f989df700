"""What one small request can make the gateway do."""

import asyncio
import time

import pytest

from horizon_py.engine.live.joined import _Branch
from horizon_py.engine.live.window import Window
from horizon_py.engine.state.router import Router
from horizon_py.protocol.limits import Limits
from horizon_py.rules.judge.access import ReadAccess
from horizon_py.rules.model import conditions
from tests.support.wire import WireError, call

OPEN = """
[collections.tasks]
[groups.default.rules.read]
template = "collection('tasks').anyRead()"
aggregate = true
[groups.default.rules.remove]
template = "collection('tasks').remove(any())"
"""
TASKS = {"collection": "tasks"}


async def tasks(serve, count, **limits):
    gateway = await serve(OPEN, **limits)
    await gateway.admin.put("tasks", *({"id": n, "parent": n // 2} for n in range(count)))
    return await gateway.user("ann")


def calls_of(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(args[1:]) or method(*args))
    return calls


async def test_nested_includes_of_one_query_do_not_multiply_the_work(serve, monkeypatch):
    ann, query = await tasks(serve, 12), {}
    for _ in range(4):
        query = {"include": {"all": TASKS | query}}
    touches = calls_of(monkeypatch, _Branch, "touch")
    with pytest.raises(WireError, match="may add 10000 rows"):
        await ann.watch("tasks", **query)
    assert len(touches) < 1000


async def test_included_queries_share_the_limit_on_examined_rows(serve):
    ann = await tasks(serve, 60, limits=Limits(max_examined_rows=100))
    children = TASKS | {"filter": {"parent": call("outer", "id")}}
    with pytest.raises(WireError, match="may examine 100 rows"):
        await ann.fetch("tasks", include={"children": children})
    with pytest.raises(WireError, match=r"may examine 100 rows[\s\S]*parent"):
        await ann.watch("tasks", include={"children": children})
    first = await ann.watch("tasks", limit=1, include={"children": children})
    for gone in range(3):  # A query that is no longer included gives its share back.
        await ann.put("tasks", {"id": gone}, verb="remove")
        await first.shows([gone + 1])


async def test_includes_that_find_their_rows_at_once_are_within_that_limit(serve, monkeypatch):
    schema = OPEN.replace(
        "[collections.tasks]", '[collections.tasks]\nindexes = ["parent", "parent_state"]'
    )
    gateway = await serve(schema, limits=Limits(max_examined_rows=200))
    rows = [{"id": n, "parent": n // 150, "state": "done", "place": n % 150} for n in range(900)]
    await gateway.admin.put("tasks", *rows)
    ann, children = (
        await gateway.user("ann"),
        TASKS | {"find_all": [{"parent": call("outer", "id")}]},
    )
    tested = calls_of(monkeypatch, ReadAccess, "for_row")
    for query, found in [
        ({"filter": {"state": "open"}}, 0),
        ({"filter": {"place": 0}, "limit": 1}, 1),
    ]:
        options = {"limit": 6, "include": {"children": children | query}}
        fetched = await ann.fetch("tasks", **options)
        assert [len(row["children"]) for row in fetched] == [found] * 6
        assert found or not tested
        assert (await ann.watch("tasks", **options)).ids == list(range(6))


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
@pytest.mark.parametrize("order", [{}, {"order": [["parent"], "ascending", {"missing": "first"}]}])
@pytest.mark.parametrize("test", [call("ne", 0), call("gt", call("now"))])
async def test_others_run_between_the_rows_of_a_slow_filter(serve, monkeypatch, order, test):
    ann = await tasks(serve, 20)
    loop, turns, holds = asyncio.get_running_loop(), [0], conditions.Test.holds
    seen = set()

    def slowly(*args):
        seen.add(turns[0])
        loop.call_soon(turns.__setitem__, 0, turns[0] + 1)
        time.sleep(0.011)
        return holds(*args)

    monkeypatch.setattr(conditions.Test, "holds", slowly)
    where = call("and", {"parent": call("lt", 0)}, {"due": test})
    assert await ann.fetch("tasks", filter=where, limit=2, **order) == []
    assert len(seen) >= 20


async def test_a_watch_that_includes_too_much_is_refused_before_it_holds_it(serve, monkeypatch):
    ann = await tasks(serve, 300, limits=Limits(max_included_rows=400))
    others = TASKS | {"filter": {"id": call("ne", call("outer", "id"))}}
    pages = calls_of(monkeypatch, Window, "extend")
    with pytest.raises(WireError, match="may add 400 rows"):
        await ann.watch("tasks", include={"others": others})
    assert sum(len(rows) for (rows,) in pages) < 300 * 300 / 2


async def test_a_filter_makes_a_bounded_number_of_routes(serve, monkeypatch):
    ann = await tasks(serve, 1)
    some = call("oneOf", list(range(19)))
    parts = [{f"a{n}": some, "b": some, "c": call("oneOf", [1, 2, 3, 4, 5])} for n in range(6)]
    routes = calls_of(monkeypatch, Router, "_file")
    await ann.watch("tasks", filter=call("or", *parts))
    assert len(routes) <= 4000
