"""What the clients do, what they were told, and the check of that against the final rows.

Each workload has `step(client)`, which sends one random transaction, and `check(admin)`, which
raises `Anomaly`.
"""

import itertools
import json
import time
from collections import Counter
from typing import Any, NamedTuple

from tests.faults.histories.checker import Anomaly, Append, Ending, Read, Recorded, check_history
from tests.support.wire import WireError, call

SCHEMA = """
transactions = true
[collections.lists]
indexes = ["shelf"]
[collections.accounts]
[collections.transfers]
[collections.guests]
indexes = ["room"]
[collections.hosts]
indexes = ["room"]
[collections.counters]

[groups.default.rules.calls]
template = "call(any('lists', 'transfer', 'balances', 'enter', 'take_number'))"
[groups.default.rules.lists]
template = "collection('lists').anyWrite()"
[groups.default.rules.transfers]
template = "collection('transfers').anyWrite()"
[groups.default.rules.accounts]
template = "collection('accounts').anyWrite()"
check = "{balance: gte(0)}"
[groups.default.rules.leave]
template = "collection('guests').remove(any())"
[groups.default.rules.one_host]
template = "collection('hosts').insert({id: any(), room: any()})"
check = "not(exists('hosts', {room: outer('room')}))"
"""
_ENDINGS = {
    "refused": Ending.REFUSED,
    "not_permitted": Ending.REFUSED,
    "unavailable": Ending.FAILED,
    "timed_out": Ending.FAILED,
    "outcome_unknown": Ending.UNKNOWN,
}


class Answer(NamedTuple):
    ending: Ending
    value: Any = None
    """The result, or the message of the error."""


async def ask(client, kind, **options):
    """An error that no fault explains fails the test."""
    try:
        results = await client.request(kind, **options)
        if kind in ("insert", "upsert", "remove") and "error" in results[0]:
            raise WireError(results[0])
    except WireError as error:
        assert error.code in _ENDINGS, error.frame
        return Answer(_ENDINGS[error.code], str(error))
    except (ConnectionError, TimeoutError):
        return Answer(Ending.UNKNOWN)
    return Answer(Ending.COMMITTED, results[0].get("value") if kind == "call" else None)


async def final_rows(admin, collection):
    """Read in a transaction, which waits for any that is committed and not yet applied."""
    ending, rows = await ask(admin, "call", name="rows", args={"collection": collection})
    assert ending is Ending.COMMITTED, rows
    return rows


def write(verb, collection, doc):
    """One write of a `transaction` request."""
    return {"type": verb, "options": {"collection": collection, "data": [doc]}}


def check_presence(endings, rows):
    """Each row is there if its insert committed, and is not if that failed."""
    stored = {row["id"] for row in rows}
    for id, ending in endings.items():
        if ending is not Ending.UNKNOWN and (id in stored) != (ending is Ending.COMMITTED):
            raise Anomaly("a row that belies its answer", id, ending)


class Lists:
    """Reads and appends on a *shelf* of four lists. The shelf changes, so lists start absent."""

    ITEMS_A_SHELF = 60

    def __init__(self, rng):
        self._rng = rng
        self._items = itertools.count()
        self.history = []

    async def step(self, client):
        form = self._rng.choice(["function"] * 4 + ["refusal", "request", "request", "plain"])
        if form in ("function", "refusal"):
            verbs = ["read", "read_shelf", "push", "read_and_store"]
            steps = [self._draw(verbs) for _ in range(self._rng.randint(1, 4))]
            arguments = {"steps": steps, "refuse": form == "refusal"}
            request = ask(client, "call", name="lists", args=arguments)
        else:
            steps = [self._draw(["push"]) for _ in range(3 if form == "request" else 1)]
            docs = [{"id": k, "shelf": s, "items": call("push", n)} for _, k, s, n in steps]
            if form == "request":
                writes = [write("upsert", "lists", doc) for doc in docs]
                request = ask(client, "transaction", writes=writes)
            else:
                request = ask(client, "upsert", collection="lists", data=docs)
        began = time.monotonic()
        ending, value = await request
        seen = [None] * len(steps)
        if ending is Ending.REFUSED:
            seen = json.loads(value)
        elif ending is Ending.COMMITTED and form == "function":
            seen = value
        done = [one for pair in zip(steps, seen, strict=True) for one in self._as_done(*pair)]
        self.history.append(Recorded(done, ending, began, time.monotonic()))
        return ending

    async def check(self, admin):
        check_history(
            self.history, {row["id"]: row["items"] for row in await final_rows(admin, "lists")}
        )

    def _draw(self, verbs):
        item = next(self._items)
        shelf = item // self.ITEMS_A_SHELF
        return self._rng.choice(verbs), self._rng.choice(self._keys(shelf)), shelf, item

    def _as_done(self, step, seen):
        verb, key, shelf, item = step
        if seen is not None and verb != "push":
            for one in self._keys(shelf) if verb == "read_shelf" else [key]:
                yield Read(one, seen.get(one, []))
        if verb in ("push", "read_and_store"):
            yield Append(key, item)

    @staticmethod
    def _keys(shelf):
        return [f"{shelf}{letter}" for letter in "abcd"]


class Bank:
    """Transfers between accounts. No money is made or lost, and no account is overdrawn."""

    IDS = (0, 1, 2, 3, 4, 5)
    OPENING = 100

    def __init__(self, rng):
        self._rng = rng
        self._ids = itertools.count()
        self._transfers = {}
        self._audits = []

    @classmethod
    async def open_accounts(cls, admin):
        await admin.put("accounts", *({"id": id, "balance": cls.OPENING} for id in cls.IDS))

    async def step(self, client):
        form = self._rng.choice(["audit", "function", "request"])
        if form == "audit":
            ending, balances = await ask(client, "call", name="balances", args={"ids": self.IDS})
            if ending is Ending.COMMITTED:
                self._audits.append(balances)
            return ending
        (source, target), amount = self._rng.sample(self.IDS, 2), self._rng.randint(1, 80)
        record = {"id": next(self._ids), "source": source, "target": target, "amount": amount}
        if form == "function":
            ending, _ = await ask(client, "call", name="transfer", args=record)
        else:
            writes = [
                write("insert", "transfers", record),
                write("update", "accounts", {"id": target, "balance": {"$hz_add$": amount}}),
                write("update", "accounts", {"id": source, "balance": {"$hz_add$": -amount}}),
            ]
            ending, _ = await ask(client, "transaction", writes=writes)
        self._transfers[record["id"]] = ending
        return ending

    async def check(self, admin):
        final = {row["id"]: row["balance"] for row in await final_rows(admin, "accounts")}
        for balances in (*self._audits, final.values()):
            if sum(balances) != self.OPENING * len(self.IDS) or min(balances) < 0:
                raise Anomaly("balances that never were", balances)
        check_presence(self._transfers, records := await final_rows(admin, "transfers"))
        expected = dict.fromkeys(self.IDS, self.OPENING)
        for record in records:
            expected[record["source"]] -= record["amount"]
            expected[record["target"]] += record["amount"]
        if final != expected:
            raise Anomaly("balances that the transfers do not explain", final, expected)


class Guests:
    """At most three in a room, by a range read or by a count. In odd rooms, guests also leave."""

    TRIES_A_ROOM = 8

    def __init__(self, rng, *, counting):
        self._rng = rng
        self._counting = counting
        self._ids = itertools.count(0 if counting else 10**6)
        self._guests = {}
        self._seen = []
        """The room, the ending and the number present, of each try that was told that number."""

    async def step(self, client):
        id = next(self._ids)
        room = id // self.TRIES_A_ROOM
        arguments = {"id": id, "room": room, "counting": self._counting}
        ending, present = await ask(client, "call", name="enter", args=arguments)
        self._guests[id] = ending
        if ending in (Ending.COMMITTED, Ending.REFUSED):
            self._seen.append((room, ending, int(present)))
        if ending is Ending.COMMITTED and room % 2 and self._rng.random() < 0.5:
            left, _ = await ask(client, "remove", collection="guests", data=[{"id": id}])
            if left is not Ending.FAILED:
                self._guests[id] = Ending.FAILED if left is Ending.COMMITTED else Ending.UNKNOWN
        return ending

    async def check(self, admin):
        rows = [row for row in await final_rows(admin, "guests") if row["id"] in self._guests]
        check_presence(self._guests, rows)
        final = Counter(row["room"] for row in rows)
        for room, present in (*final.items(), *((room, n) for room, _, n in self._seen)):
            if present > 3:
                raise Anomaly("more than three in a room", room)
        for (room, ending, present), times in Counter(self._seen).items():
            if room % 2 == 0 and ending is Ending.COMMITTED and times > 1:
                raise Anomaly("two guests who took the same place", room, present)
            if room % 2 == 0 and present > final[room]:
                raise Anomaly("a guest who was seen and never was", room)


class Hosts:
    """At most one in a room, by a plain write under `not(exists(…))`."""

    TRIES_A_ROOM = 4

    def __init__(self):
        self._ids = itertools.count()
        self._hosts = {}

    async def step(self, client):
        id = next(self._ids)
        doc = {"id": id, "room": id // self.TRIES_A_ROOM}
        self._hosts[id], _ = await ask(client, "insert", collection="hosts", data=[doc])
        return self._hosts[id]

    async def check(self, admin):
        check_presence(self._hosts, rows := await final_rows(admin, "hosts"))
        final = Counter(row["room"] for row in rows)
        for id, ending in self._hosts.items():
            if final[room := id // self.TRIES_A_ROOM] > 1:
                raise Anomaly("two hosts in a room", room)
            if ending is Ending.REFUSED and not final[room]:
                raise Anomaly("a refusal for a host who never was", room)


def all_workloads(rng):
    guests = [Guests(rng, counting=counting) for counting in (False, True)]
    return [Lists(rng), Bank(rng), *guests, Hosts()]
