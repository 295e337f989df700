"""What `store.base` promises, on each store."""

import asyncio
import random
from contextlib import aclosing

import pytest
from msgspec.structs import replace

from horizon_py.errors import Code, HorizonError, SetupError
from horizon_py.query.documents import check_id, clean
from horizon_py.query.indexes import EACH, PRIMARY, Bound, Scan
from horizon_py.query.keys import compound_key, fields_key, id_key
from horizon_py.query.values import lookup
from horizon_py.store.base import ADMIN_GROUP, ADMIN_USER, LOGINS, USERS, Change, StoredRules
from tests.store.calls import BY_N, Listener, fails_with, insert, rows, until
from tests.store.values import anything, binary, keyed, time


async def test_a_new_store_has_an_admin_and_unlisted_logins(store):
    metadata = await store.metadata()
    assert metadata.collections == {USERS: frozenset()}
    assert (metadata.building, metadata.unfinished) == ({}, False)
    assert metadata.rules == StoredRules([ADMIN_GROUP], {})
    assert await store.get(USERS, ["admin"]) == [ADMIN_USER]
    login = {"id": ["github", 7], "user_id": "admin"}
    await insert(store, LOGINS, [login])
    assert await rows(store, LOGINS, Scan(PRIMARY)) == [login]


async def test_documents_come_back_as_clean_left_them(store):
    rng = random.Random(3)
    ids = [1, "1", True, [1], [True], time(1), binary(b"\x00"), "", 0.1, *range(2, 1500)]
    nested = 1
    for _ in range(63):
        nested = [nested]
    docs = [{"id": "deep", "value": nested}]
    for id_ in ids:
        try:
            docs.append(clean({"id": id_, "value": anything(rng)}, 64))
        except HorizonError:
            docs.append({"id": id_})
    await insert(store, USERS, docs)
    wanted = [doc["id"] for doc in docs]
    assert await store.get(USERS, ["absent", *wanted, 1]) == [None, *docs, docs[1]]
    assert await store.get(USERS, ["absent"]) == [None]
    assert await store.get(USERS, []) == []
    # Whatever is read must be good as the `old` of a write, or that row could never change.
    assert all(await store.commit(USERS, [Change(doc, None) for doc in docs]))
    assert await rows(store, USERS, Scan(PRIMARY)) == [ADMIN_USER]


async def test_a_change_applies_only_to_the_whole_stored_document(store):
    await insert(store, USERS, [{"id": key, "n": 1, "more": {"x": 1}} for key in "abcdef"])

    def stored(key, **fields):
        return {"id": key, "n": 1, "more": {"x": 1}} | fields

    cases = [
        (Change(stored("a"), {"id": "a", "n": 2}), True),
        (Change(stored("b"), None), True),
        (Change(stored("c", n=True), {"id": "c"}), False),
        (Change(stored("d", more={}), None), False),
        (Change({"id": "e", "n": 1}, {"id": "e"}), False),
        (Change(None, {"id": "f"}), False),
        (Change(None, {"id": "new"}), True),
        (Change(stored("gone"), {"id": "gone"}), False),
        (Change(stored("also gone"), None), False),
    ]
    assert await store.commit(USERS, [case[0] for case in cases]) == [case[1] for case in cases]
    for change, applied in cases:
        assert applied or await store.commit(USERS, [change]) == [False]
    assert await store.commit(USERS, []) == []
    assert await store.get(USERS, [*"abcdef", "new", "gone"]) == [
        *({"id": "a", "n": 2}, None),
        *map(stored, "cdef"),
        *({"id": "new"}, None),
    ]


async def test_of_racing_writers_exactly_one_wins(store):
    async def race(old, new):
        commits = [[Change(old, new), Change(None, {"id": [str(new), n]})] for n in range(20)]
        results = await asyncio.gather(*(store.commit(USERS, changes) for changes in commits))
        assert sorted(results) == [[False, True]] * 19 + [[True, True]]

    await race(None, {"id": "x", "n": 1})
    await race({"id": "x", "n": 1}, {"id": "x", "n": 2})
    await race({"id": "x", "n": 2}, None)
    assert await store.get(USERS, ["x"]) == [None]


def place(doc, index):
    return fields_key(doc, index) + id_key(doc["id"])


def expected_rows(placed, scan):
    def within_bounds(doc):
        for bound, sign in ((scan.low, 1), (scan.high, -1)):
            if bound is not None:
                key, edge = id_key(lookup(doc, scan.index[len(scan.prefix)])), id_key(bound.value)
                if sign * ((key > edge) - (key < edge)) < (0 if bound.closed else 1):
                    return False
        return True

    prefix = compound_key(scan.prefix)
    keys = sorted((key for key in placed if key.startswith(prefix)), reverse=scan.descending)
    if scan.after is not None:
        keys = keys[keys.index(place(scan.after, scan.index)) + 1 :]
    return list(filter(within_bounds, map(placed.get, keys)))[: scan.limit]


async def test_scans_follow_the_order_of_keys(store):
    """On RethinkDB, this also checks `keys.py` against the real indexes."""
    rng = random.Random(4)

    def field():
        unkeyed = [None, {}, [None], [1, {}], ["x" * 300, None]]
        return clean(rng.choice(unkeyed) if rng.random() < 0.15 else keyed(rng), 64)

    by_key = {}
    while len(by_key) < 600:
        id_ = clean(rng.choice([keyed(rng), rng.randrange(1000)]), 64)
        try:
            check_id(id_)
        except HorizonError:
            continue
        nested = rng.choice([{"c": field()}] * 8 + [[{"c": field()}], time(0), 1])
        by_key[id_key(id_)] = {"id": id_, "a": rng.choice([field(), "common"]), "b": nested}
    docs = list(by_key.values())
    indexes = [(("a",),), (("b", "c"),), (("a",), ("b", "c")), (("a",), ("id",))]
    await store.create_collection("things")
    await store.create_index("things", indexes[0])
    await insert(store, "things", docs)
    for index in indexes[1:]:
        await store.create_index("things", index)

    def bound(doc, path):
        value = rng.choice([clean(keyed(rng), 64), lookup(doc, path)])
        return Bound(value, rng.random() < 0.5) if rng.random() < 0.4 else None

    placed = {
        index: {place(doc, index): doc for doc in docs if fields_key(doc, index) is not None}
        for index in (PRIMARY, *indexes)
    }
    found = 0
    scans = []
    for _ in range(500):
        index = rng.choice([PRIMARY, *indexes])
        model = rng.choice(list(placed[index].values()))
        fixed = 0 if index == PRIMARY else rng.randrange(len(index) + 1)
        prefix = tuple(lookup(model, path) for path in index[:fixed])
        peers = expected_rows(placed[index], Scan(index, prefix))
        scan = Scan(
            index,
            prefix,
            low=bound(rng.choice(peers), index[fixed]) if fixed < len(index) else None,
            high=bound(rng.choice(peers), index[fixed]) if fixed < len(index) else None,
            descending=rng.random() < 0.5,
            after=rng.choice([None, rng.choice(peers)]),
            limit=rng.choice([None, None, 1, 7, 280]),
            page=rng.choice([1, 16, 512]),
        )
        expected = expected_rows(placed[index], scan)
        assert await rows(store, "things", scan) == expected, scan
        skimmed = [doc async for page in store.skim("things", scan) for doc in page]
        assert sorted(skimmed, key=_id) == sorted(expected, key=_id), scan
        found += bool(expected)
        scans.append((scan, expected))
    assert found > 250
    assert await store.count("things", [scan for scan, _ in scans]) == [len(e) for _, e in scans]
    limited = [(scan, expected) for scan, expected in scans if scan.limit]
    equal = [(s, e) for s, e in limited if s.index == indexes[2] and len(s.prefix) == 2]
    equal = [(scan, expected) for scan, expected in equal if scan.after is None]
    for some in (limited, equal, []):
        assert await store.first_pages("things", [s for s, _ in some]) == [e for _, e in some]


def _id(doc):
    return id_key(doc["id"])


async def test_skimming_goes_on_past_a_page_that_its_size_cut_short(store):
    await store.create_index(USERS, BY_N)
    await insert(store, USERS, [{"id": n, "n": -n, "text": "x" * 300_000} for n in range(12)])
    pages = [page async for page in store.skim(USERS, Scan(BY_N))]
    assert sorted(doc["id"] for page in pages for doc in page) == list(range(12))


async def test_first_pages_go_on_past_a_page_and_may_leave_out_fields(store):
    await store.create_index(USERS, BY_N)
    docs = [{"id": n, "n": n % 2, "kept": [n], "other": "x"} for n in range(4400)]
    await insert(store, USERS, docs)
    scans = [Scan(BY_N, (0,), limit=2100), Scan(BY_N, (1,), limit=9000, descending=True)]
    assert await store.first_pages(USERS, scans) == [docs[::2][:2100], docs[::-2]]
    few = [replace(scan, limit=2) for scan in scans]
    assert await store.first_pages(USERS, few) == [docs[:3:2], docs[:-4:-2]]
    assert await store.count(USERS, [Scan(PRIMARY), *scans]) == [4401, 2100, 2200]
    narrow = await rows(store, USERS, Scan(BY_N, fields=("kept", 'a "b"')))
    assert narrow == [
        {"id": d["id"], "n": d["n"], "kept": d["kept"]} for d in docs[::2] + docs[1::2]
    ]


async def test_an_array_index_has_each_row_once_for_each_distinct_item(store):
    index = (("in", "tags", EACH), ("n",))
    tags = [["a", "b", "a"], ["b", None, {}, 1], "a", [], [["a"], True], ["a"], ["a"], ["x" * 400]]
    docs = [{"id": at, "in": {"tags": some}, "n": -(at // 2)} for at, some in enumerate(tags)]
    docs += [{"id": "no n", "in": {"tags": ["a"]}}, {"id": "deep", "in": [{"tags": "a"}], "n": 1}]
    await insert(store, USERS, docs[:4])
    await store.create_index(USERS, index)
    await insert(store, USERS, docs[4:])
    assert (await store.metadata()).collections[USERS] == {index}

    async def ids(*prefix, **more):
        scan = Scan(index, prefix, **more)
        found = [doc["id"] for doc in await rows(store, USERS, scan)]
        assert await store.count(USERS, [scan]) == [len(found)]
        return found

    assert [await ids(item) for item in ("a", "b", 1, True, ["a"])] == [
        [6, 5, 0],
        [0, 1],
        [1],
        [4],
        [4],
    ]
    assert [await ids("x" * 400), await ids("x" * 401), await ids("b", 0)] == [[7], [], [0, 1]]
    assert [await ids("b", after=docs[0]), await ids("a", after=docs[5], descending=True)] == [
        [1],
        [6],
    ]
    changes = [Change(docs[0], docs[0] | {"in": {"tags": ["b", "c"]}}), Change(docs[5], None)]
    assert all(await store.commit(USERS, changes))
    assert [await ids(item) for item in "abc"] == [[6], [0, 1], [0]]


async def test_an_internal_collection_works_like_any_other_but_is_listed_apart(store):
    name = "hz_py_things"
    await store.create_collection(name)
    await store.create_index(name, BY_N)
    listener = await Listener().follow(store, name)
    await insert(store, name, [{"id": 1, "n": 2}])
    await until(lambda: listener.changes)
    assert await rows(store, name, Scan(BY_N, (2,))) == [{"id": 1, "n": 2}]
    metadata = await store.metadata()
    assert (list(metadata.collections), metadata.internal) == ([USERS], {name: {BY_N}})
    await store.drop_collection(name)
    assert (await store.metadata()).internal == {}


async def test_a_renamed_collection_keeps_its_rows_and_indexes(store):
    await store.create_collection("old")
    await store.create_index("old", BY_N)
    await insert(store, "old", [{"id": 1, "n": 2}])
    with pytest.raises(SetupError, match='"users" exists too'):
        await store.rename_collection("old", USERS)
    for _ in range(2):
        await store.rename_collection("old", "new")
    assert (await store.metadata()).collections == {USERS: set(), "new": {BY_N}}
    assert await rows(store, "new", Scan(BY_N)) == [{"id": 1, "n": 2}]


async def test_indexes_follow_updates_and_removals(store):
    await store.create_index(USERS, BY_N)
    a, b, c = ({"id": key, "n": n} for n, key in enumerate("abc"))
    await insert(store, USERS, [a, b, c, {"id": "d"}])
    changes = [
        Change(a, a | {"n": 9}),
        Change(b, None),
        Change(c, {"id": "c"}),
        Change({"id": "d"}, {"id": "d", "n": 1}),
    ]
    assert all(await store.commit(USERS, changes))
    assert await rows(store, USERS, Scan(BY_N)) == [{"id": "d", "n": 1}, {"id": "a", "n": 9}]


async def test_large_documents_come_in_small_pages(store):
    await store.create_index(USERS, BY_N)
    docs = [{"id": n, "n": 0, "text": "x" * (3_000_000 if n == 5 else 500_000)} for n in range(48)]
    await insert(store, USERS, docs)
    pages = [page async for page in store.scan(USERS, Scan(BY_N, (0,)))]
    assert [doc for page in pages for doc in page] == docs
    assert max(map(len, pages)) < 20
    assert await store.get(USERS, [4, 5, 99]) == [docs[4], docs[5], None]
    assert await rows(store, USERS, Scan(BY_N, ("x" * 3_000_000,))) == []


async def test_a_feed_reports_each_applied_change_in_order(store):
    await store.create_collection("other")
    listener = await Listener().follow(store, USERS)
    closed = await Listener().follow(store, USERS)
    closed.feed.close()
    versions = [None, *({"id": "x", "n": n} for n in range(20)), None]
    changes = list(map(Change, versions, versions[1:]))
    for change in changes:
        await insert(store, "other", [{"id": str(change.new)}])
        assert await store.commit(USERS, [change, Change(None, ADMIN_USER)]) == [True, False]
    await until(lambda: len(listener.changes) >= len(changes))
    assert (listener.changes, listener.losses) == (changes, [])
    await store.close()
    assert (closed.changes, closed.losses) == ([], [])


async def test_a_failing_reader_loses_only_its_own_feed(store):
    losses = []
    await store.follow(USERS, lambda _changes: 1 / 0, losses.append)
    listener = await Listener().follow(store, USERS)
    await insert(store, USERS, [{"id": 1}])
    await insert(store, USERS, [{"id": 2}])
    await until(lambda: losses and len(listener.changes) == 2)
    assert [loss.code for loss in losses] == [Code.INTERNAL]


async def test_a_dropped_collection_takes_everything_with_it(store):
    for _ in range(2):
        await store.create_collection("notes")
        await store.create_index("notes", BY_N)
    await insert(store, "notes", [{"id": 1, "n": 1}])
    assert (await store.metadata()).collections["notes"] == {BY_N}
    listener = await Listener().follow(store, "notes")
    for _ in range(2):
        await store.drop_collection("notes")
        await store.drop_index("notes", BY_N)
    await until(lambda: listener.losses)
    assert "notes" not in (await store.metadata()).collections
    for call in (
        lambda: store.get("notes", [1, 2]),
        lambda: rows(store, "notes", Scan(BY_N)),
        lambda: store.commit("notes", [Change(None, {"id": 1})]),
        lambda: store.commit("notes", [Change({"id": n}, None) for n in (1, 2)]),
        lambda: Listener().follow(store, "notes"),
        lambda: store.create_index("notes", BY_N),
    ):
        with fails_with(Code.NO_COLLECTION):
            await call()
    await store.create_collection("notes")
    assert (await store.metadata()).collections["notes"] == frozenset()
    assert await rows(store, "notes", Scan(PRIMARY)) == []
    assert len(listener.losses) == 1


async def test_an_index_is_built_over_existing_rows_and_can_be_dropped(store):
    docs = [{"id": n, "n": -n} for n in range(2500)]
    await insert(store, USERS, docs)
    fractions = []
    await asyncio.gather(
        store.create_index(USERS, BY_N, fractions.append), store.create_index(USERS, BY_N)
    )
    assert fractions == sorted(fractions)
    assert 0 <= fractions[0] < fractions[-1] == 1
    assert await rows(store, USERS, Scan(BY_N)) == docs[::-1]
    for _ in range(2):
        await store.drop_index(USERS, BY_N)
    assert (await store.metadata()).collections[USERS] == frozenset()
    for scan in (Scan(BY_N), Scan(BY_N, (1,))):
        with fails_with(Code.NO_INDEX):
            await rows(store, USERS, scan)


async def test_rules_are_replaced_whole(store):
    def version(n):
        groups = [{"id": f"g{k}", "rules": {f"rule{n}": {}}} for k in range(n % 3, 8)]
        return StoredRules(groups, {"version": n})

    await store.put_rules(version(0))
    writers = asyncio.gather(*(store.put_rules(version(n)) for n in range(1, 9)))
    while not writers.done():
        rules = (await store.metadata()).rules
        assert rules == version(rules.options["version"])
    await writers
    metadata = await store.metadata()
    assert metadata.rules == version(metadata.rules.options["version"]) != version(0)
    assert not metadata.unfinished

    await store.put_rules(StoredRules([{"id": "b"}, {"id": "a"}], None))
    await store.open(create=True)
    assert (await store.metadata()).rules == ([{"id": "a"}, {"id": "b"}], None)
    await store.put_rules(StoredRules([], {}))
    assert (await store.metadata()).rules == ([], {})


async def test_cancelled_calls_harm_no_others(store):
    await insert(store, USERS, [{"id": n} for n in range(600)])
    listener = await Listener().follow(store, USERS)
    for n in range(12):
        calls = [
            store.get(USERS, [1, 2]),
            rows(store, USERS, Scan(PRIMARY, page=1)),
            store.commit(USERS, [Change(None, {"id": f"cancelled {n}"})]),
            Listener().follow(store, LOGINS),
            store.metadata(),
        ]
        doomed = list(map(asyncio.create_task, calls))
        survivor = asyncio.create_task(store.get(USERS, [3]))
        for _ in range(n):
            await asyncio.sleep(0)
        for task in doomed:
            task.cancel()
        await asyncio.wait(doomed)
        assert await survivor == [{"id": 3}]
        async with aclosing(store.scan(USERS, Scan(PRIMARY, page=1))) as pages:
            assert (await anext(pages))[0] == {"id": 0}
    await insert(store, USERS, [{"id": "last"}])
    landed = await rows(store, USERS, Scan(PRIMARY, low=Bound("b", True)))
    await until(lambda: all(Change(None, doc) in listener.changes for doc in landed))
    assert len(landed) > 1
    assert not listener.losses


async def test_a_closed_store_is_unavailable_until_it_is_opened_again(store):
    tasks = asyncio.all_tasks()
    listener = await Listener().follow(store, USERS)
    await store.metadata_may_have_changed()
    waiting = asyncio.create_task(store.metadata_may_have_changed())
    await asyncio.sleep(0)
    await store.close()
    await store.close()
    assert len(listener.losses) == 1
    for call in (waiting, store.get(USERS, [1]), insert(store, USERS, [{"id": 1}])):
        with fails_with(Code.UNAVAILABLE):
            await call
    assert asyncio.all_tasks() <= tasks
    await store.open(create=False)
    assert await store.get(USERS, ["admin", 1]) == [ADMIN_USER, None]


async def test_only_a_missing_admin_is_restored(store):
    other = {"id": "admin", "rules": {}}
    demoted = ADMIN_USER | {"groups": []}
    await store.put_rules(StoredRules([other], None))
    await store.commit(USERS, [Change(ADMIN_USER, demoted)])
    await store.restore_admin()
    assert await store.get(USERS, ["admin"]) == [demoted]
    assert (await store.metadata()).rules == ([other], None)
    await store.put_rules(StoredRules([{"id": "default"}], None))
    await store.commit(USERS, [Change(demoted, None)])
    await store.restore_admin()
    assert await store.get(USERS, ["admin"]) == [ADMIN_USER]
    assert (await store.metadata()).rules == ([ADMIN_GROUP, {"id": "default"}], None)


async def test_scans_that_run_together_each_get_their_own_rows(store):
    await store.create_index(USERS, BY_N)
    values = ["a", "b", "c", 1, True, ["a"], "many"]
    docs = [{"id": n, "n": values[min(n % 100, 6)]} for n in range(2000)]
    await insert(store, USERS, docs)
    for some in (values[:3], [*values[:6], "none"], ["a", "many"]):
        scans = [Scan(BY_N, (v,), descending=bool(n), page=64) for v in some for n in range(8)]
        tasks = [asyncio.create_task(rows(store, USERS, scan)) for scan in (scans[0], *scans)]
        await asyncio.sleep(0)
        if len(some) == 3:
            tasks[0].cancel()
        for scan, task in zip(scans, tasks[1:], strict=True):
            expected = [doc for doc in docs if id_key(doc["n"]) == id_key(scan.prefix[0])]
            assert await task == expected[:: -1 if scan.descending else 1]
        await asyncio.wait(tasks)
