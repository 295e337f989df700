"""Filters that apps build from a form, beside indexes and includes."""

import pytest

from tests.support.wire import WireError, call

SCHEMA = """
[collections.guests]
indexes = ["event_seen"]
[collections.events]
[groups.default.rules.guests]
template = "collection('guests').anyRead()"
aggregate = true
[groups.default.rules.events]
template = "collection('events').anyRead()"
"""
EVENTS = {"collection": "events"}


@pytest.fixture
async def gateway(serve):
    gateway = await serve(SCHEMA)
    guests = ({"id": n, "event": n % 2, "seen": 100 - n} for n in range(100))
    await gateway.admin.put("guests", *guests)
    await gateway.admin.put("events", {"id": 0}, {"id": 1})
    return gateway


async def test_a_comparison_uses_the_index_that_follows_the_fields_of_find_all(gateway):
    ann = await gateway.user("ann")
    query = {"find_all": [{"event": 1}], "filter": {"seen": call("gt", 90)}}
    assert await ann.ids("guests", **query) == [1, 3, 5, 7, 9]
    assert await ann.ids("guests", **query, limit=2) == [1, 3]
    assert (await ann.fetch("guests", **query, aggregate=["count"]))[0]["value"] == 5
    both = query | {"find_all": [{"event": 1}, {"event": 0}]}
    assert await ann.ids("guests", **both, limit=3) == [0, 1, 2]
    of_event = query | {"collection": "guests", "find_all": [{"event": call("outer", "id")}]}
    events = await ann.fetch("events", include={"recent": of_event | {"limit": 2}})
    assert [[guest["id"] for guest in event["recent"]] for event in events] == [[0, 2], [1, 3]]

    watch = await ann.watch("guests", **query, limit=2)
    await gateway.admin.put("guests", {"id": 1, "seen": 0}, verb="update")
    await watch.shows([3, 5], ordered=False)
    with pytest.raises(WireError, match="no index"):
        await ann.fetch("guests", find_all=[{"other": 1}], filter={"id": call("gt", 90)})


async def test_an_empty_list_of_tests(gateway):
    ann = await gateway.user("ann")
    for empty, ids in [
        (call("and"), [0, 1]),
        (call("or"), []),
        (call("not", call("or")), [0, 1]),
        (call("and", {"id": 1}, call("and")), [1]),
        ({"name": call("and")}, [0, 1]),
        ({"name": call("or")}, []),
        ({"id": call("oneOf", [])}, []),
    ]:
        assert await ann.ids("events", filter=empty) == ids, empty
        assert (await ann.watch("events", filter=empty)).ids == ids, empty
        assert await ann.ids("events", find={"id": 1}, filter=empty) == ids[-1:], empty


@pytest.mark.parametrize("way", ["fetch", "watch"])
async def test_an_included_field_cannot_choose_the_rows(gateway, way):
    ann = await gateway.user("ann")
    read = getattr(ann, way)
    event = {
        "include": {"event": EVENTS | {"find": {"id": call("outer", "event")}, "pluck": ["id"]}}
    }
    total = {"include": {"total": {"collection": "guests", "aggregate": ["count"]}}}
    for options in [
        total | {"filter": {"total": call("gt", 0)}},
        total | {"order": [["total"], "ascending", {"missing": "last"}]},
        event | {"filter": call("not", {"event.id": 1})},
        {"include": {"inner": EVENTS | total | {"filter": {"total": 1}}}},
    ]:
        with pytest.raises(WireError, match=r"include\(\) adds") as caught:
            await read("guests", **options)
        assert caught.value.code == "bad_request"
    found = await read("guests", **event, filter={"event": 1}, limit=1)
    assert (found if way == "fetch" else found.rows) == [{"id": 1, "seen": 99, "event": {"id": 1}}]


async def test_many_clauses_find_just_their_rows(gateway):
    ann = await gateway.user("ann")
    clauses = [{"id": n, "event": 1} for n in range(20)]
    clauses += [{"seen": 50, "event": 0}, {"event": 1, "seen": 50}, {"id": None}, {"id": 2.0}]
    expected = sorted([*range(1, 20, 2), 2, 50])
    assert await ann.ids("guests", find_all=clauses) == expected
    assert sorted((await ann.watch("guests", find_all=clauses)).ids) == expected
