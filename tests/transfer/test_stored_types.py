"""A file that is imported beside stored rows."""

import json

from tests.store.calls import insert
from tests.support.server import apply_schema
from tests.transfer.files import day, load, stored


async def test_text_stays_text_in_a_later_file(store):
    await store.create_collection("t")
    await load(store, "t", "id,zip\n7,01234\nA8,99999\n")
    notes = []
    assert await load(store, "t", "id,zip\n7,54321\n9,1\n", replace=True, notes=notes) == (1, 1, 0)
    assert await stored(store, "t") == [
        {"id": "7", "zip": "54321"},
        {"id": "9", "zip": "1"},
        {"id": "A8", "zip": "99999"},
    ]
    assert '"zip" is text, as in the stored rows' in notes[1]

    await load(store, "t", "id,zip\n7,54321\n", replace=True, types={"zip": "number"})
    assert (await stored(store, "t"))[0] == {"id": "7", "zip": 54321}


async def test_other_types_hold_and_a_cell_that_does_not_fit_is_text_by_itself(store):
    await store.create_collection("t")
    await load(store, "t", "id,n,ok,at\n7,1,true,1970-01-01\n")
    text, notes = "id,n,ok,at\n7,2,no,1970-01-02\nA8,007,1,soon\n9,3,,\n", []
    assert await load(store, "t", text, replace=True, notes=notes) == (2, 1, 0)
    assert await stored(store, "t") == [
        {"id": 7, "n": 2, "ok": False, "at": day(86400)},
        {"id": 9, "n": 3},
        {"id": "A8", "n": "007", "ok": True, "at": "soon"},
    ]
    assert [note.split('"')[1:4:2] for note in notes] == [
        ["id", "A8"],
        ["n", "007"],
        ["at", "soon"],
    ]


async def test_a_row_keeps_its_own_types_where_the_first_rows_have_others(store):
    docs = [{"id": n, "a": n} for n in range(300)] + [{"id": "700", "a": "1", "b": None, "c": ""}]
    await store.create_collection("t")
    await insert(store, "t", docs)
    assert await load(store, "t", "id,a,b,c,d\n700,1,,,new\n", replace=True) == (0, 1, 0)
    assert (await stored(store, "t"))[300:] == [docs[-1] | {"d": "new"}]


async def test_a_reference_takes_the_type_of_its_targets_ids(store):
    schema = '[collections.teams]\n[collections.people]\nreferences.team = {to = "teams"}'
    await apply_schema(store, schema)
    await load(store, "teams", "id\n7\nA8\n")
    await load(store, "people", "id,team\n1,7\n")
    assert await stored(store, "people") == [{"id": 1, "team": "7"}]


async def test_json_keeps_its_types_with_a_note_where_the_stored_rows_differ(store):
    await store.create_collection("t")
    await load(store, "t", json.dumps([{"id": 1, "post": 2**53 + 1}]))
    notes = []
    await load(store, "t", json.dumps([{"id": 2, "post": 5}]), notes=notes)
    assert [doc["post"] for doc in await stored(store, "t")] == [str(2**53 + 1), 5]
    assert ['--type "post=text"' in note for note in notes] == [True]
