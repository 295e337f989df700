"""On the embedded store, a watch without includes never shows half a transaction.

Money moves between accounts, so each list that a client would give its app has the same total.
"""

import asyncio
import random

import pytest

import horizon_py
from horizon_py.protocol.limits import Limits
from tests.engine.write.test_transactions import transaction
from tests.support import wire
from tests.support.server import token_for
from tests.support.wire import call, eventually

pytestmark = pytest.mark.parametrize("store", ["sqlite"], indirect=True)

SCHEMA = """
[collections.accounts]
indexes = ["cash", "bank"]
[collections.members]
indexes = ["user", "bank_user"]
[groups.plain.rules.read]
template = "collection('accounts').anyRead()"
aggregate = true
[groups.judged.rules.read]
template = "collection('accounts').anyRead()"
validator = "(context, row) => row.cash > -1e9"
[groups.member.rules.read]
template = "collection('accounts').anyRead()"
where = "exists('members', {bank: outer('bank'), user: userId()})"
aggregate = true
"""
ACCOUNTS = 600


class Emissions(wire.Watch):
    """Keeps what a client that honours `more` would give its app, as `measure` sees it."""

    def __init__(self, client, options, measure):
        super().__init__(client, next(client._ids))
        self.options, self.measure, self.seen = options, measure, []
        client._watches[self.request_id] = self

    async def start(self):
        options = {"collection": "accounts", **self.options}
        await self.client.send(
            {"request_id": self.request_id, "type": "subscribe", "options": options}
        )
        return self

    def receive(self, frame):
        super().receive(frame)
        self.unfinished = frame.get("more", False)
        if self.synced and not self.unfinished and not self.error:
            self.seen.append(self.measure(self.rows))

    def _index(self, doc):
        return next((n for n, row in enumerate(self._rows) if row["id"] == doc["id"]), None)

    async def ends_with(self, expected):
        await eventually(lambda: self.error or (self.seen and not self.unfinished))
        assert self.error is None, self.error
        assert set(self.seen) == {expected}, self.options


def total(rows):
    return sum(row["cash"] for row in rows)


def value(rows):
    return rows[0]["value"]


async def commit(client, *writes):
    frame = await client.answer(await client.start(transaction(*writes)))
    assert "error" not in frame


@pytest.fixture
async def gateway(serve, monkeypatch):
    # A busy machine must not end a view's patience.
    monkeypatch.setattr("horizon_py.engine.live.view.WHOLENESS_SECONDS", 60)
    gateway = await serve(SCHEMA, limits=Limits(max_unsent_output=200_000))
    rows = ({"id": n, "cash": n, "bank": n // 300} for n in range(ACCOUNTS))
    await gateway.admin.put("accounts", *rows)
    await gateway.admin.put("members", {"id": 1, "user": "member", "bank": 0})
    return gateway


def shuffled(rng, cash, ids, **fields):
    """Deals the amounts of these accounts out anew. Any list by amount keeps its total."""
    amounts = rng.sample([cash[id] for id in ids], len(ids))
    cash.update(zip(ids, amounts, strict=True))
    return ("update", "accounts", *({"id": id, "cash": cash[id], **fields} for id in ids))


@pytest.mark.parametrize("group", ["plain", "judged", "member"])
async def test_every_kind_of_watch_keeps_its_total(gateway, group):
    rng, cash = random.Random(1), {n: n for n in range(ACCOUNTS)}
    ids = list(range(300 if group == "member" else ACCOUNTS))
    richest = {"order": [["cash"], "descending"], "limit": 5}
    kinds = [
        ({}, total, sum(ids)),
        (richest, total, sum(ids[-5:])),
        ({"filter": {"cash": call("lt", 100)}}, total, sum(range(100))),
    ]
    if group != "judged":
        kinds += [
            ({"aggregate": ["sum", "cash"]}, value, sum(ids)),
            ({"aggregate": ["count"], "below": [{"cash": 100}, "open"]}, value, 100),
            ({"aggregate": ["max", "cash"]}, value, ids[-1]),
        ]
    if group == "member":
        kinds.append(({"find_all": [{"bank": 0}]}, total, sum(ids)))
    client, watches = await gateway.user(group, [group]), []
    for turn in range(12):
        some = ids if turn % 4 == 1 else rng.sample(ids, rng.choice([2, 40]))
        writing = asyncio.create_task(commit(gateway.admin, shuffled(rng, cash, some)))
        if turn in (0, 1, 5):
            await asyncio.sleep(rng.random() / 50)
            for options, measure, expected in kinds:
                # Another `pluck` makes another view, which starts in the middle of the write.
                own = {} if "aggregate" in options else {"pluck": ["cash", f"f{turn}"]}
                watches.append((await Emissions(client, options | own, measure).start(), expected))
        await writing
    await watches[0][0].shows([{"id": id, "cash": cash[id]} for id in ids], ordered=False)
    for watch, expected in watches:
        await watch.ends_with(expected)
    assert len(watches[0][0].seen) > 3


async def test_a_read_that_transactions_overtake(gateway, monkeypatch):
    """Each commit lands between two pages, and is delivered only after the next page is read."""
    rng, cash = random.Random(2), {n: n for n in range(ACCOUNTS)}
    documents, lane = gateway.engine.documents, gateway.store._running().writes
    scan, finish, held, writes = documents.scan, lane._finish, [], []

    async def overtaken(collection, what):
        if not writes:
            monkeypatch.setattr(lane, "_finish", lambda *batch: held.append(batch))
            write = shuffled(rng, cash, list(cash))
            writes.append(asyncio.create_task(commit(gateway.admin, write)))
            await eventually(lambda: held)
            asyncio.get_running_loop().call_later(0.3, finish, *held[0])
        async for page in scan(collection, what):
            yield page

    monkeypatch.setattr(documents, "scan", overtaken)
    watch = await Emissions(await gateway.user("ann", ["plain"]), {}, total).start()
    await eventually(lambda: writes)
    await writes[0]
    await watch.ends_with(sum(cash))


@pytest.mark.parametrize("options", [{}, {"aggregate": ["sum", "cash"]}])
async def test_a_transaction_that_changes_rows_and_who_may_see_them(gateway, options):
    """The member moves to the other bank, and so does all the money."""
    client = await gateway.user("member", ["member"])
    watch = await Emissions(client, options, value if options else total).start()
    await eventually(lambda: watch.seen)
    for bank in (1, 0, 1):
        rows = [{"id": n, "cash": n % 300 if n // 300 == bank else 7} for n in range(ACCOUNTS)]
        moves = ("update", "members", {"id": 1, "bank": bank})
        await commit(gateway.admin, ("update", "accounts", *rows), moves)
    if not options:
        await watch.shows(range(300, 600), ordered=False)
    await client.watch("accounts", **options)
    await watch.ends_with(sum(range(300)))


async def test_a_slow_reader_and_the_python_client(gateway):
    """Each transaction is many frames long, and far more than the reader's buffer takes."""
    rng, cash = random.Random(3), {n: n for n in range(ACCOUNTS)}
    await gateway.user("ann", ["plain"])
    async with horizon_py.connect(gateway.url, token=token_for("ann")) as hz:
        lists = hz("accounts").watch()
        assert total(await anext(lists)) == sum(cash)
        for turn in range(3):
            write = shuffled(rng, cash, list(cash), note=f"{turn}" * 10_000)
            await commit(gateway.admin, write)
        async for rows in lists:
            assert total(rows) == sum(cash)
            assert len({row["note"] for row in rows}) == 1
            if rows[0]["note"][0] == "2":
                break


async def test_steady_transactions_starve_no_watch(gateway):
    """Four writers never pause. Each watch starts among them, and keeps hearing of them."""
    rng, cash, over = random.Random(4), {n: n for n in range(300)}, asyncio.Event()

    async def write(ids):
        while not over.is_set():
            await commit(gateway.admin, shuffled(rng, cash, rng.sample(ids, 20)))

    writers = [asyncio.create_task(write(list(cash)[n::4])) for n in range(4)]
    poorest = {"order": [["cash"], "ascending"], "limit": 30}
    watches = []
    for group in ("plain", "judged", "member"):
        client = await gateway.user(group, [group])
        everybody = sum(range(300 if group == "member" else ACCOUNTS))
        for options, expected in [({}, everybody), (poorest, sum(range(30)))]:
            watches.append((await Emissions(client, options, total).start(), expected))
    await eventually(lambda: all(len(watch.seen) > 20 for watch, _ in watches))
    over.set()
    await asyncio.gather(*writers)
    for watch, expected in watches:
        await watch.ends_with(expected)
