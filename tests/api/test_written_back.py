"""A row that was read with `include` is written back without what was included."""

from contextlib import aclosing
from datetime import UTC, datetime

import pytest

import horizon_py as h
from tests.api.conftest import write_functions
from tests.support.server import DEV

AT = datetime(2024, 5, 6, 7, 8, 9, tzinfo=UTC)
NOTE = {"id": "a", "n": 1, "parent": "b", "at": AT}
PARENT = {"id": "b", "n": 1}


@pytest.fixture
async def hz(serve, connect, tmp_path):
    write_functions(
        tmp_path,
        """
        def counted(db):
            return db("notes").find("a").include({"count": db("notes").count()})

        @function
        async def on_the_loop(call):
            await call.db("notes").replace(await counted(call.admin).fetch() | {"n": 2})

        @function
        def on_a_thread(call):
            call.admin("notes").replace(counted(call.db).fetch() | {"n": 2})
        """,
    )
    client = await connect(await serve("transactions = true\n[collections.notes]", **DEV), "ann")
    await client("notes").insert([NOTE, PARENT])
    return client


def with_includes(notes):
    return notes.find("a").include(
        {
            "above": notes.find(h.outer("parent")).include({"all": notes.count()}),
            "twins": notes.filter({"n": h.outer("n")}),
            "count": notes.count(),
            "latest": notes.max("at"),
            "nothing": notes.find("z"),
        }
    )


async def first(watch):
    async with aclosing(watch):
        return await anext(watch)


@pytest.mark.parametrize("way", ["fetch", "watch", "raw"])
async def test_a_row_is_written_back_without_what_was_included(hz, way):
    notes = hz("notes")
    if way == "raw":
        row = (await first(with_includes(notes).watch(raw_changes=True)))["new_val"]
    else:
        query = with_includes(notes)
        row = await (query.fetch() if way == "fetch" else first(query.watch()))
    assert (type(row), row["count"], row["latest"], row["nothing"]) == (dict, 2, AT, None)
    for verb in ("replace", "store", "update", "upsert"):
        await getattr(notes, verb)({**row, "verb": verb})
        assert await notes.find("a").fetch() == NOTE | {"verb": verb}
    async with hz.transaction() as tx:
        tx("notes").replace([row, row["above"]])
    assert await notes.order("id").fetch() == [NOTE, PARENT]


@pytest.mark.parametrize("function", ["on_the_loop", "on_a_thread"])
async def test_so_it_is_in_a_function(hz, function):
    await hz.call(function)
    assert await hz("notes").find("a").fetch() == NOTE | {"n": 2}


async def test_what_the_program_means_to_store_is_written_and_stays(hz):
    notes = hz("notes")
    row = await with_includes(notes).fetch()
    await notes.update({"id": "a", "count": row["count"]})
    await notes.update(row | {"twins": ["b"]})
    await notes.update(await notes.find("a").pluck("id").include({"total": notes.count()}).fetch())
    stored = await notes.find("a").fetch()
    assert stored == NOTE | {"count": 2, "twins": ["b"], "total": 2}

    await with_includes(notes).fetch()
    await notes.replace(stored)
    assert await notes.find("a").fetch() == stored


async def test_a_stored_field_that_an_include_hides_is_never_lost(hz):
    notes = hz("notes")
    row = await notes.find("a").include({"parent": notes.find(h.outer("parent"))}).fetch()
    with pytest.raises(h.Error, match='would lose the stored "parent"') as caught:
        await notes.replace(row)
    assert caught.value.code == "bad_document"
    await notes.update(row | {"n": 2})
    assert await notes.find("a").fetch() == NOTE | {"n": 2}
    await notes.replace(row | {"parent": row["parent"]["id"]})
    assert await notes.find("a").fetch() == NOTE
