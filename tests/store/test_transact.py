"""What `transact` promises, between two store objects that share nothing but the database."""

import asyncio
from collections import Counter

import pytest

from horizon_py.query.keys import id_key
from horizon_py.store.transactions import Change, Conflict, Status
from tests.store.attempts import Attempt, commit, contents, prepare, write


@pytest.fixture(params=["sqlite", "rethinkdb"])
def opener(request):
    if request.param == "rethinkdb":
        open_rethinkdb = request.getfixturevalue("open_rethinkdb")
        return lambda owner: open_rethinkdb()
    return request.getfixturevalue("open_sqlite")


@pytest.fixture
async def pair(opener):
    stores = [await opener(owner=True), await opener(owner=False)]
    await prepare(*stores)
    await write(stores[1], "tasks", "first", 0)
    return stores


async def catch_up(store):
    """After this, a transaction has no conflict with what was committed before it began."""
    for collection in ("notes", "tasks"):
        await commit(store, lambda attempt, name=collection: attempt.with_n(name, -1))


# What is read beside the note {"id": 1, "n": 1}, and the rival's write that breaks that read.
RACES = {
    "a changed row": (lambda attempt: attempt.get("notes", 1), (1, 2)),
    "a removed row": (lambda attempt: attempt.get("notes", 1), (1, None)),
    "an absent row": (lambda attempt: attempt.get("notes", 2), (2, 2)),
    "a range that grows": (lambda attempt: attempt.with_n("notes", 1), (2, 1)),
    "a range that a row leaves": (lambda attempt: attempt.with_n("notes", 1), (1, 2)),
    "a gap": (lambda attempt: attempt.with_n("notes", 5), (1, 5)),
}


async def test_a_transaction_conflicts_just_with_what_breaks_its_reads(pair):
    first, second = pair
    for store, rival in ((first, second), (second, first), (first, first)):
        for name, (read, breaking) in RACES.items():
            for is_read_only in (False, True):
                for change in (breaking, ("other", 9), ("other", None)):
                    await write(rival, "notes", 1, 1)
                    await write(rival, "notes", 2, 3)
                    await write(rival, "notes", 2, None)
                    await catch_up(store)
                    await read(attempt := Attempt(store))
                    if not is_read_only:
                        await attempt.write("tasks", name, len(str(change)))
                    before = await contents(rival, "tasks")
                    await write(rival, "notes", *change)
                    outcome = await attempt.outcome()
                    if change is breaking:
                        assert isinstance(outcome, Conflict), name
                        assert outcome.check.collection == "notes"
                        assert await contents(rival, "tasks") == before
                    else:
                        assert outcome is Status.COMMITTED, name


async def test_a_row_that_was_removed_and_made_again_is_a_conflict(pair):
    store, rival = pair
    await write(store, "notes", 1, 1)
    attempt = await Attempt(store).write("notes", 1, 2)
    await write(rival, "notes", 1, None)
    await write(rival, "notes", 1, 1)
    assert isinstance(await attempt.outcome(), Conflict)


async def test_a_batch_goes_in_order_each_whole_or_not_at_all(pair):
    store, rival = pair
    await catch_up(store)
    batch = [Attempt(store) for _ in range(7)]
    for number, attempt in enumerate(batch):
        await attempt.write("notes", number, number)
        await attempt.write("tasks", number, number)
    await batch[1].get("tasks", "contested")
    await batch[5].get("notes", 0)  # The first of the batch writes it.
    await batch[6].get("notes", 1)  # Its writer loses, so it stays absent.
    batch[2].follows = batch[3].follows = True
    batch.append(last := await Attempt(store).write("notes", 7, 7))
    last.follows = True
    await write(rival, "tasks", "contested", 1)
    outcomes = [type(one) if type(one) is Conflict else one for one in await store.transact(batch)]
    committed, skipped = Status.COMMITTED, Status.SKIPPED
    assert outcomes == [
        committed,
        Conflict,
        skipped,
        skipped,
        committed,
        Conflict,
        *[committed] * 2,
    ]
    assert await contents(rival, "notes") == {0: 0, 4: 4, 6: 6, 7: 7}
    assert await contents(rival, "tasks") == {0: 0, 4: 4, 6: 6, "contested": 1, "first": 0}


async def test_racers_lose_no_update_and_a_reader_sees_no_half(pair):
    async def add(attempt):
        for collection in ("notes", "tasks"):
            doc = await attempt.get(collection, "sum")
            await attempt.write(collection, "sum", doc["n"] + 1 if doc else 1)

    async def read(attempt):
        return [await attempt.get(collection, "sum") for collection in ("notes", "tasks")]

    async def race(store):
        for _ in range(8):
            await commit(store, add)
            note, task = await commit(store, read)
            assert note == task

    await asyncio.gather(*map(race, pair * 2))
    assert await commit(pair[0], read) == [{"id": "sum", "n": 32}] * 2


@pytest.mark.parametrize("busy_one", [0, 1])
async def test_a_busy_process_does_not_starve_one_that_writes_other_rows(opener, busy_one):
    pair = [await opener(owner=True), await opener(owner=False)]
    await prepare(*pair)
    busy, other, done = pair[busy_one], pair[1 - busy_one], Counter()

    async def keep_busy(lane):
        while done[other] < 10 and done[busy] < 1500:
            done[busy] += 1
            attempt, doc = Attempt(busy), {"id": f"{lane} {done[busy]}", "n": 1}
            attempt.put(("notes", id_key(doc["id"])), Change(None, doc))
            assert await attempt.outcome() is Status.COMMITTED

    async def write_beside():
        for n in range(10):
            attempt = None
            while done[busy] < 1500 and (
                not attempt or await attempt.outcome() != Status.COMMITTED
            ):
                attempt = await Attempt(other).write("tasks", n, n)
                before = done[busy]
                while done[busy] < min(before + 9, 1500):  # So that it is always behind.
                    await asyncio.sleep(0.001)
            done[other] += 1

    await asyncio.gather(write_beside(), *map(keep_busy, range(8)))
    assert done[busy] < 1500
