"""Where hooks stand in the write path."""

import asyncio

from horizon_py.engine.write.hooks import Hooks
from horizon_py.engine.write.trusted import trusted_caller
from horizon_py.errors import Code, HorizonError
from horizon_py.query.requests import Write
from tests.engine.write.conftest import codes
from tests.support.wire import plain

SCHEMA = """
[collections.lists]
[collections.tasks]
shape = "{title: string(1, 5), list: optional(any())}"
unique = [["title"]]
references.list = {to = "lists", on_delete = "cascade"}
[groups.default.rules.tasks]
template = "collection('tasks').anyWrite()"
where = "exists('lists', {id: outer('list'), open: true})"
[groups.default.rules.lists]
template = "collection('lists').anyWrite()"
"""


async def test_before_runs_between_the_rules_and_the_constraints(serve, caplog):
    gateway = await serve(SCHEMA)
    ann, seen, told = await gateway.user("ann"), [], []
    odd = {"id": {"id": 9, "title": "x"}, "none": None, "nan": {"title": float("nan")}}

    async def before(caller, old, new, transaction):
        seen.append(title := (new or old)["title"])
        if title == "no":
            raise HorizonError(Code.REFUSED, "Not that.")
        if title == "bug":
            raise KeyError(title)
        return new and odd.get(title, new | {"title": title.strip()})

    def after(caller, old, new):
        told.append((caller.principal.id, plain(old), plain(new)))
        raise KeyError("changes nothing")

    gateway.engine.writes.hooks["tasks"] = Hooks(before, after)
    await ann.put("lists", {"id": 1, "open": True})
    titles = ["   a   ", "a ", " ", "no", "bug", *odd]
    docs = [{"id": n, "list": 1, "title": title} for n, title in enumerate(titles)]
    assert await codes(ann, "insert", "tasks", *docs, {"list": 2, "title": "shut"}) == [
        *("ok", "not_unique", "bad_document", "refused", "internal"),
        *["bad_document"] * 3,
        "not_permitted",
    ]
    assert "shut" not in seen
    await ann.put("lists", {"id": 1}, verb="remove")
    task = {"id": 0, "list": 1, "title": "a"}
    assert told == [("ann", None, task), ("ann", task, None)]
    assert "after_write hook failed" in caplog.text


async def test_before_may_write_its_own_document_and_what_the_rules_read(serve):
    gateway = await serve(SCHEMA)
    ann, runs = await gateway.user("ann"), []
    await ann.put("lists", {"id": 1, "open": True})
    await ann.put("tasks", {"id": 1, "list": 1, "title": "a"})

    async def write(verb, collection, doc):
        (result,) = await gateway.engine.write(trusted_caller(), Write(collection, verb, [doc]))
        assert "error" not in result

    async def before(caller, old, new, transaction):
        runs.append((old["title"], new["title"]))
        if new["title"] == "outer":
            for is_open in (False, True):
                await write("update", "lists", {"id": 1, "open": is_open})
            if old["title"] == "a":
                await write("update", "tasks", {"id": 1, "title": "inner"})
        return new

    gateway.engine.writes.hooks["tasks"] = Hooks(before)
    await ann.put("tasks", {"id": 1, "title": "outer"}, verb="update")
    assert runs == [("a", "outer"), ("a", "inner"), ("inner", "outer")]


async def test_after_runs_once_for_each_commit_of_racing_writes(serve):
    gateway = await serve(SCHEMA)
    clients, told = [await gateway.connect() for _ in range(10)], []
    gateway.engine.writes.hooks["lists"] = Hooks(after=lambda _, old, new: told.append(new["n"]))
    add = {"id": 1, "n": {"$hz_add$": 1}}
    await asyncio.gather(*(client.put("lists", add, verb="upsert") for client in clients))
    assert told == list(range(1, 11))
