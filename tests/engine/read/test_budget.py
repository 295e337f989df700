"""One request's budget: long tests, the size of frames, and what includes may cost."""

import asyncio
import json
import random
import threading

import aiohttp
import pytest

from horizon_py.engine.state.router import Router
from horizon_py.gateway.outbox import Outbox
from horizon_py.protocol.frames import FRAME_BYTES
from horizon_py.protocol.limits import Limits
from horizon_py.rules.model import conditions
from tests.support.wire import WireError, call

OPEN = """
[collections.notes]
indexes = ["score", "room", "room_score"]
[collections.files]
[groups.default.rules.notes]
template = "collection('notes').anyRead()"
aggregate = true
[groups.default.rules.files]
template = "collection('files').anyRead()"
"""
NOTES, FILES = {"collection": "notes"}, {"collection": "files"}
PROSE = "".join(random.Random(1).choices("etaoin shr", k=50_000))
SLOW = call("matches", "e.{800}#")
MANY_SLOW = call("or", *(call("matches", f"e.{{{600 + n}}}#") for n in range(20)))
NAME = r"^[\p{L}\p{N} _-]{1,100}$"
LITTLE_TIME = Limits(max_match_time=50)
both_ways = pytest.mark.parametrize("way", ["fetch", "watch"])


async def ids(client, way, **options):
    if way == "fetch":
        return await client.ids("notes", **options)
    return (await client.watch("notes", **options)).ids


async def refusal(work):
    with pytest.raises(WireError) as caught:
        await work
    return caught.value


def largest_frame(client):
    return max(len(json.dumps(frame, separators=(",", ":"))) for frame in client.frames)


@pytest.fixture
def long_tests_on_the_loop(monkeypatch):
    """The texts over 10 KB on which a pattern ran to its end on the event loop's thread."""
    ran, text_test = [], conditions.text_test

    def noting(function, pattern):
        def test(text):
            outcome = text_test(function, pattern)(text)
            if len(text) > 10_000 and threading.current_thread() is threading.main_thread():
                ran.append(text[:10])
            return outcome

        return test

    monkeypatch.setattr(conditions, "text_test", noting)
    return ran


@both_ways
async def test_long_tests_give_right_answers_beside_the_loop(serve, way, long_tests_on_the_loop):
    gateway = await serve(OPEN)
    hit = PROSE + "e" + "." * 800 + "#"
    many = list(range(30_000))
    await gateway.admin.put(
        "notes",
        {"id": 1, "text": PROSE, "list": many, "score": 1},
        {"id": 2, "text": hit, "list": [*many, -1], "score": 2},
        {"id": 3, "text": hit[-802:], "list": [-1], "score": 3},
    )
    ann = await gateway.user("ann")
    by_score = {"order": [["score"], "ascending", {"missing": "last"}], "limit": 1}
    for where, expected in [
        ({"text": SLOW}, [2, 3]),
        ({"text": call("not", SLOW)}, [1]),
        ({"text": call("ilike", "%E" + "_" * 800 + "#%")}, [2, 3]),
        ({"list": call("contains", call("lt", 0))}, [2, 3]),
        ({"list": call("gt", [0])}, [1, 2]),
        ({"list": [-1]}, [3]),
    ]:
        assert await ids(ann, way, filter=where) == expected, where
        assert await ids(ann, way, filter=where, **by_score) == expected[:1], where
    assert not long_tests_on_the_loop


@both_ways
async def test_too_much_matching_is_refused(serve, way):
    gateway = await serve(OPEN, limits=LITTLE_TIME)
    await gateway.admin.put("notes", {"id": 1, "text": PROSE})
    error = await refusal(ids(await gateway.user("ann"), way, filter={"text": MANY_SLOW}))
    assert error.code == "too_many_rows" and "50 ms" in str(error)


async def test_each_change_of_a_watch_has_a_budget(serve):
    gateway = await serve(OPEN, limits=LITTLE_TIME)
    watch = await (await gateway.user("ann")).watch("notes", filter={"text": MANY_SLOW})
    await gateway.admin.put("notes", {"id": 1, "text": "e" + "." * 600 + "#"})
    await watch.shows([1])
    await gateway.admin.put("notes", {"id": 2, "text": PROSE})
    assert (await watch.fails()).code == "too_many_rows"


@pytest.mark.parametrize(
    "where",
    [
        "{text: matches('e.{800}#')}",
        "exists('files', {id: outer('id'), text: matches('e.{800}#')})",
    ],
)
async def test_the_patterns_of_rules_run_beside_the_loop(serve, where, long_tests_on_the_loop):
    gateway = await serve(OPEN.replace("aggregate = true", f'where = "{where}"'))
    ann = await gateway.user("ann")

    async def put(id, text):
        for collection in ("notes", "files"):
            await gateway.admin.put(collection, {"id": id, "text": text})

    await put(1, PROSE)
    await put(2, PROSE + "e" * 801 + "#")
    watch = await ann.watch("notes")
    assert watch.ids == await ann.ids("notes") == [2]
    await put(1, PROSE + "e" * 801 + "#")
    await put(2, PROSE)
    await watch.shows([1])
    assert not long_tests_on_the_loop


@both_ways
@pytest.mark.parametrize(
    "guard",
    [
        'where = "{owner: userId()}"',
        "where = \"exists('files', {id: outer('owner'), user: userId()})\"",
        'validator = "(context, row) => row.owner === context.id"',
    ],
)
async def test_a_withheld_row_draws_nothing_from_the_budget(serve, way, guard):
    """Or else the refusal would tell whether the first test of the filter held."""
    gateway = await serve(OPEN.replace("aggregate = true", guard), limits=LITTLE_TIME)
    await gateway.admin.put("files", *({"id": name, "user": name} for name in ("ann", "bob")))
    await gateway.admin.put("notes", {"id": 1, "owner": "bob", "pin": 4711, "text": PROSE})
    guess = {"find_all": [{"id": 1}], "filter": call("and", {"pin": 4711}, {"text": MANY_SLOW})}
    assert await ids(await gateway.user("ann"), way, **guess) == []
    assert (await refusal(ids(await gateway.user("bob"), way, **guess))).code == "too_many_rows"


async def test_patterns_with_classes_of_unicode(serve):
    rule = OPEN.replace("aggregate = true", r"""where = '''{name: matches('^\\pL{1,255}$')}'''""")
    gateway = await serve(rule)
    names = ["Zoë", "名前", "x" * 101, "a!"]
    await gateway.admin.put("notes", *({"id": n, "name": name} for n, name in enumerate(names)))
    ann = await gateway.user("ann")
    assert await ann.ids("notes") == [0, 1, 2]
    assert await ann.ids("notes", filter={"name": call("matches", NAME)}) == [0, 1]
    large = [{"name": call("matches", NAME + "x" * n)} for n in range(3)]
    for options in [
        {"filter": call("or", *large)},
        {"include": {f"a{n}": FILES | {"filter": where} for n, where in enumerate(large)}},
    ]:
        error = await refusal(ann.fetch("notes", **options))
        assert error.code == "bad_request" and "patterns of this read are too large" in str(error)


async def test_a_users_pattern_that_is_too_large_grants_nothing(serve):
    gateway = await serve(
        OPEN.replace("aggregate = true", "where = \"{name: like(user('sees'))}\"")
    )
    await gateway.admin.put("notes", {"id": 1, "name": "a"})
    assert await (await gateway.user("ann", sees="%" * 10)).ids("notes") == [1]
    assert await (await gateway.user("bob", sees="%" * 10_000)).ids("notes") == []


async def test_the_frames_of_a_fetch_and_of_changes_are_bounded(serve):
    gateway = await serve(OPEN)
    ann = await gateway.user("ann")
    watch = await ann.watch("notes")
    await gateway.admin.put("notes", *({"id": n, "text": "x" * 8000} for n in range(400)))
    await watch.shows(range(400), ordered=False)
    assert await ann.ids("notes") == list(range(400))
    assert largest_frame(ann) < FRAME_BYTES * 1.1


async def test_the_frames_of_returned_documents_are_bounded(serve, monkeypatch):
    writable = OPEN + "[groups.default.rules.write]\ntemplate = \"collection('notes').anyWrite()\""
    gateway = await serve(writable, limits=Limits(max_message_size=350_000))
    ann = await gateway.user("ann")
    await ann.put("notes", {"id": 1, "text": "x" * 100_000})
    edits = [{"id": 1, "n": n} for n in range(10)]
    results = await ann.write("update", "notes", *edits, returning=True)
    assert [result["doc"]["n"] for result in results] == list(range(10))
    assert largest_frame(ann) < 350_000

    async def lose_access(_):
        await gateway.apply(writable.replace("'notes').anyRead", "'files').anyRead"))

    monkeypatch.setattr(Outbox, "drained", lose_access)
    results = await ann.write("update", "notes", *edits, returning=True)
    assert [sorted(result) for result in results[3:]] == [["$hz_v$", "id"]] * 7


@both_ways
async def test_a_document_that_is_included_many_times(serve, way):
    gateway = await serve(OPEN, limits=Limits(max_message_size=1_000_000))
    await gateway.admin.put("files", {"id": 1, "text": "x" * 100_000})
    await gateway.admin.put("notes", *({"id": n} for n in range(40)))
    ann, file = await gateway.user("ann"), FILES | {"find": {"id": 1}}
    assert await ids(ann, way, include={"a": file, "b": file}) == list(range(40))
    assert largest_frame(ann) < 2 * FRAME_BYTES
    in_one_row = {"all": NOTES | {"include": {"file": file}}}
    error = await refusal(ids(ann, way, limit=1, include=in_one_row))
    assert error.code == "message_too_large" and "to one row" in str(error)


@both_ways
async def test_the_included_rows_that_a_read_holds_are_bounded_in_bytes(serve, way):
    gateway = await serve(OPEN, limits=Limits(max_included_size=500_000))
    await gateway.admin.put("files", *({"id": n, "text": "x" * 100_000} for n in range(6)))
    await gateway.admin.put("notes", *({"id": n} for n in range(6)))
    ann, include = await gateway.user("ann"), {"f": FILES | {"find": {"id": call("outer", "id")}}}
    assert await ids(ann, way, limit=4, include=include) == [0, 1, 2, 3]
    assert "may hold 500000 bytes" in str(await refusal(ids(ann, way, include=include)))


@pytest.mark.parametrize("field", ["score", "unindexed"])
async def test_the_values_of_a_filter_are_not_paired_with_every_link(serve, monkeypatch, field):
    where = "where = \"exists('members', {room: outer('room'), user: userId()})\""
    members = '[collections.members]\nindexes = ["user"]\n'
    gateway = await serve(members + OPEN.replace("aggregate = true", where))
    admin, ann = gateway.admin, await gateway.user("ann")
    await admin.put("members", *({"id": n, "user": "ann", "room": n} for n in range(100)))
    await admin.put("notes", *({"id": n, "room": n, field: n} for n in (1, 2, 150, 999)))
    routes, file = [], Router._file
    monkeypatch.setattr(Router, "_file", lambda *args: routes.append(1) or file(*args))
    options = {"filter": {field: call("oneOf", list(range(200)))}}
    watch = await ann.watch("notes", **options)
    assert watch.ids == await ann.ids("notes", **options) == [1, 2]
    assert len(routes) < 1000
    await admin.put("members", *({"user": "ann", "room": n} for n in (150, 999)))
    await admin.put("members", {"id": 1}, verb="remove")
    await admin.put("notes", {"id": 3, "room": 150, field: 3})
    await watch.shows([2, 3, 150], ordered=False)


async def test_the_limit_of_an_answer_over_http_holds_for_includes(serve):
    gateway = await serve(OPEN, limits=Limits(max_unsent_output=1_000_000))
    await gateway.admin.put("files", {"id": 1, "text": "x" * 100_000})
    await gateway.admin.put("notes", *({"id": n} for n in range(40)))
    options = NOTES | {"include": {"file": FILES | {"find": {"id": 1}}}}
    async with aiohttp.ClientSession() as http:
        url = f"{gateway.url}/horizon/request"
        answer = await http.post(url, json={"type": "query", "options": options})
        assert (await answer.json())["code"] == "too_many_rows"


async def test_aggregates_that_count_the_same_rows_again_are_charged(serve):
    gateway = await serve(OPEN, limits=Limits(max_examined_rows=300))
    await gateway.admin.put("notes", *({"id": n, "score": n, "room": n % 4} for n in range(400)))
    ann = await gateway.user("ann")
    better = NOTES | {"above": [{"score": call("outer", "score")}, "open"], "aggregate": ["count"]}
    for read in (ann.watch, ann.fetch):
        error = await refusal(read("notes", include={"rank": better}))
        assert error.code == "too_many_rows" and "the same rows again" in str(error)
    top = await ann.watch(
        "notes", order=[["score"], "descending"], limit=10, include={"rank": better}
    )
    assert [row["rank"] for row in top.rows] == list(range(10))
    unread = better | {"find_all": [{"room": call("outer", "room")}]}
    rooms = await ann.watch("notes", limit=4, include={"unread": unread})
    assert [row["unread"] for row in rooms.rows] == [99] * 4, "each room has rows of its own"

    first = await ann.watch("notes", above=[{"id": 390}, "closed"], limit=10, include={"n": better})
    await gateway.admin.put("notes", *({"id": -n, "score": 1000} for n in range(1, 50)))
    assert (await first.fails()).code == "too_many_rows", "the counts have grown past the limit"


async def test_a_large_write_beside_many_includes_is_caught_up_with(serve, monkeypatch):
    monkeypatch.setattr("horizon_py.engine.live.live_rows._MOST_HEARD_A_TURN", 30)
    gateway = await serve(OPEN)
    await gateway.admin.put("files", *({"id": n} for n in range(10)))
    better = NOTES | {"above": [{"score": call("outer", "id")}, "open"], "aggregate": ["count"]}
    watch = await (await gateway.user("ann")).watch("files", include={"n": better})
    for total in (20, 40):
        await gateway.admin.put("notes", *({"score": 99} for _ in range(20)))
        await watch.shows([{"id": n, "n": total} for n in range(10)])


async def test_includes_count_towards_the_limits_of_a_connection(serve):
    gateway = await serve(OPEN, limits=Limits(max_watched_includes=25))
    await gateway.admin.put("notes", *({"id": n} for n in range(10)))
    ann = await gateway.user("ann")
    include = {"file": FILES | {"find": {"id": call("outer", "id")}}}
    first, second = [await ann.watch("notes", include=include) for _ in range(2)]
    assert (await refusal(ann.watch("notes", include=include))).code == "too_many_watches"
    await (await gateway.user("bob")).watch("notes", include=include)
    await first.end()
    await ann.watch("notes", include=include)
    assert second.error is None


async def test_included_queries_that_find_nothing_are_counted(serve):
    gateway = await serve(OPEN, limits=Limits(max_included_rows=3))
    await gateway.admin.put("notes", *({"id": n} for n in range(31)))
    ann, include = await gateway.user("ann"), {"f": FILES | {"find": {"id": call("outer", "id")}}}
    assert len(await ann.fetch("notes", limit=30, include=include)) == 30
    assert "may make 30 queries" in str(await refusal(ann.fetch("notes", include=include)))
    wide = {f"a{n}": FILES for n in range(16)}
    wider = {name: FILES | {"include": wide} for name in wide}
    assert "256 queries in all" in str(await refusal(ann.fetch("notes", include=wider)))


async def test_a_watch_with_includes_waits_out_a_doubt_about_users(serve):
    """Another process's write, such as that of `hz user groups`, has all views read again."""
    gateway = await serve(OPEN)
    await gateway.admin.put("files", {"id": 1})
    ann, engine = await gateway.user("ann"), gateway.engine
    watch = await ann.watch("notes", include={"f": FILES | {"find": {"id": call("outer", "id")}}})
    find = engine.views.find

    def in_doubt(read, *rest):
        if read.collection == "files":
            engine._users_missed()
        return find(read, *rest)

    engine.views.find = in_doubt
    await gateway.admin.put("notes", {"id": 1})
    await watch.shows([{"id": 1, "f": {"id": 1, "$hz_v$": 0}}])
    await asyncio.wait_for(engine.catalog.current.wait(), 20)
