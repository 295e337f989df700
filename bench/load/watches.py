"""Writes that are timed until their last delivery: the fan-out, the inbox and their kin."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field
from time import perf_counter
from typing import NamedTuple

from msgspec.structs import replace

from bench.datasets import STRANGER
from bench.errors import BenchError
from bench.job import Job
from bench.load.api import Api, OnPayload, Refused
from bench.load.network import Connection, for_each
from bench.load.pacing import Finish, closed_loop
from bench.load.traffic import Traffic, settles, store_all, wrong_answer
from bench.load.window import apply_changes
from bench.rows import EVERYONE, WINDOW, Row, make_row, user_id

_CONNECTING_AT_ONCE = 64
_RECONNECTING_AT_ONCE = 1_000
"""The rest wait their turn here, rather than overflow the listener's backlog and time out."""


@dataclass(slots=True)
class _Write:
    """Finished when it is both acknowledged and delivered, in either order."""

    row: Row
    undelivered: int
    finish: Finish
    acknowledged: bool = False
    delivered_at: float = 0

    def acknowledge(self, answer: list[str] | Refused) -> None:
        if answer != [self.row.id]:
            raise wrong_answer("store", self.row.id, answer)
        self.acknowledged = True
        if not self.undelivered:
            self.finish(self.delivered_at)

    def deliver(self) -> None:
        self.undelivered -= 1
        if self.undelivered > 0:
            return
        if self.undelivered < 0:
            raise BenchError(f"Delivered too often: {self.row}")
        self.delivered_at = perf_counter()
        if self.acknowledged:
            self.finish(self.delivered_at)


class Watched(Traffic):
    """Traffic with one watch for each watcher."""

    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        self.writes: dict[str, _Write] = {}
        self.connections: list[Connection] = []

    def watcher(self, number: int, synced: asyncio.Event) -> OnPayload:
        raise NotImplementedError

    async def open_watch(self, number: int) -> None:
        synced, dataset = asyncio.Event(), self.workload.dataset
        receive = self.watcher(number, synced)
        self.connections.append(await self.api.watch(user_id(number), number, dataset, receive))
        await synced.wait()

    async def watch(self) -> None:
        await for_each(range(self.workload.watchers), self.open_watch, _CONNECTING_AT_ONCE)

    def write(self, lane: int, recipient: int, deliveries: int, finish: Finish) -> Row:
        user, client = self.lanes[lane]
        row = make_row(next(self.numbers), user, self.workload.dataset.address(recipient))
        if self.workload.dataset.access == "ranges":
            row = replace(row, at=recipient + self.random.random())
        write = self.writes[row.id] = _Write(row, deliveries, finish)
        client.store([row], write.acknowledge)
        return row


class Inbox(Watched):
    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        self._old: dict[str, list[Row]] = defaultdict(list)
        for row in self.seeded:
            self._old[row.to].append(row)

    def watcher(self, number: int, synced: asyncio.Event) -> OnPayload:
        address = self.workload.dataset.address(number)
        awaited = list(self._old[address])

        def receive(payload: bytes) -> None:
            update = self.api.decode(payload)
            for change in update.changes:
                row = change.new_val
                if change.type == "initial" and row in awaited:
                    awaited.remove(row)
                    continue
                write = self.writes.pop(row.id, None) if row else None
                is_new = change.type in ("add", "create")
                if not (write and is_new and write.row == row and write.row.to == address):
                    raise wrong_answer("a watch", f"a new message to {address}", change)
                write.deliver()
            if update.synced:
                if awaited:
                    raise wrong_answer("a new watch", awaited, update.changes)
                synced.set()

        return receive

    def begin(self, lane: int, finish: Finish) -> None:
        self.write(lane, self.random.randrange(self.workload.watchers), 1, finish)


class Reconnect(Inbox):
    """Every connection drops, and every user logs in and watches their inbox again, once."""

    async def warm_up(self) -> None:
        """Opening the watches has done that."""

    async def drive(self, seconds: float) -> list[float]:
        while self.connections:
            self.connections.pop().hang_up()
        dropped, latencies = perf_counter(), []

        async def resume(number: int) -> None:
            await self.open_watch(number)
            latencies.append(perf_counter() - dropped)

        await for_each(range(self.workload.watchers), resume, _RECONNECTING_AT_ONCE)
        return latencies

    async def verify(self) -> None:
        """The resumed watches are live."""
        await closed_loop(self.begin, 4, seconds=0)


class _Step(NamedTuple):
    window: "_Window"
    delivered: list[_Write]
    synced: bool


@dataclass(slots=True)
class _Window:
    """The same bytes take the same rows to the same result, so they are checked only once.

    That makes a delivery cost a dictionary look-up for all watchers but the first.
    """

    rows: list[Row]
    steps: dict[bytes, _Step] = field(default_factory=dict)


class Fanout(Watched):
    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        self._rows = {row.id: row for row in self.seeded}
        self._windows: dict[tuple[str, ...], _Window] = {}
        self._held = [_Window([])] * job.workload.watchers

    @property
    def weight(self) -> int:
        return self.workload.watchers

    async def prove_rules(self) -> None:
        """A stranger watches the room throughout, and must get no row."""
        await super().prove_rules()
        if self.workload.dataset.access == "feed":
            await self._prove_validator()
        if self.workload.dataset.access != "room":
            return
        synced = asyncio.Event()

        def receive(payload: bytes) -> None:
            if changes := self.api.decode(payload).changes:
                raise wrong_answer("a stranger's watch", "no rows", changes)
            synced.set()

        await self.api.watch(STRANGER, 0, self.workload.dataset, receive)
        await synced.wait()

    async def _prove_validator(self) -> None:
        """A private row must not reach a stranger. Public ones then push it out of the window."""
        user, client = self.lanes[0]
        private = make_row(next(self.numbers), user, user)
        public = [make_row(next(self.numbers), user, EVERYONE) for _ in range(WINDOW)]
        synced, last_came, empty = asyncio.Event(), asyncio.Event(), self._held[0]
        check_start = self.watcher(0, synced)

        def receive(payload: bytes) -> None:
            if not synced.is_set():
                check_start(payload)
            elif private.id.encode() in payload:
                raise wrong_answer("a stranger's watch", "no private row", payload)
            elif b'"error"' in payload or public[-1].id.encode() in payload:
                last_came.set()

        stranger = await self.api.watch(STRANGER, 0, self.workload.dataset, receive)
        await synced.wait()
        self._held[0] = empty
        for row in (private, *public):
            await store_all(client, [row])
        self._rows |= {row.id: row for row in public}
        await last_came.wait()
        stranger.hang_up()

    def watcher(self, number: int, synced: asyncio.Event) -> OnPayload:
        held = self._held

        def receive(payload: bytes) -> None:
            window = held[number]
            step = window.steps.get(payload) or self._check(window, payload)
            held[number], delivered, is_synced = step
            for write in delivered:
                write.deliver()
            if is_synced:
                synced.set()

        return receive

    def _check(self, window: _Window, payload: bytes) -> _Step:
        update = self.api.decode(payload)
        rows, delivered = apply_changes(window.rows, update.changes, self._rows)
        if update.synced and rows != self._newest():
            raise wrong_answer("a new watch", f"the newest {WINDOW} rows", rows)
        if stale := [row for row in delivered if row.id not in self.writes]:
            raise wrong_answer("a watch", "a new row", stale)
        after = self._windows.setdefault(tuple(row.id for row in rows), _Window(rows))
        step = _Step(after, [self.writes[row.id] for row in delivered], update.synced)
        window.steps[payload] = step
        return step

    def _newest(self) -> list[Row]:
        return list(self._rows.values())[::-1][:WINDOW]

    def begin(self, lane: int, finish: Finish) -> None:
        row = self.write(lane, 0, self.workload.watchers, finish)
        self._rows[row.id] = row

    async def verify(self) -> None:
        newest = self._newest()
        # The removal of the oldest row may come in a frame after the last delivery.
        if not await settles(lambda: all(window.rows == newest for window in self._held)):
            raise BenchError(f"After the last write, a watch lacks the newest {WINDOW} rows.")
