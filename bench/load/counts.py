"""Counting many rows: by the gateway, by the client, by RethinkDB itself, and live."""

import asyncio
from time import perf_counter

from bench.datasets import ROOM
from bench.errors import BenchError
from bench.job import PROJECT, Job
from bench.load.api import Api, OnPayload, Refused
from bench.load.horizon import decode_frame
from bench.load.pacing import Finish
from bench.load.traffic import Traffic, acknowledged, settles, store_all, wrong_answer
from bench.load.watches import Watched
from bench.rows import COLLECTION, Row, make_row, row_id

_WARM_UP_WRITES = 30
_ROWS_FOR_EACH_WRITTEN = 1000


class Counts(Traffic):
    def begin(self, lane: int, finish: Finish) -> None:
        expected = [{"id": "count", "value": self.workload.dataset.rows}]

        def check(answer: object) -> None:
            if answer != expected:
                raise wrong_answer("count", expected, answer)
            finish(perf_counter())

        self.horizon(lane).count(ROOM, check)


class CountedRows(Traffic):
    """The same count, by fetching the rows."""

    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        self._rows = set(self.seeded)

    def begin(self, lane: int, finish: Finish) -> None:
        def check(answer: list[Row] | Refused) -> None:
            answered = perf_counter()
            if len(answer) != len(self._rows) or set(answer) != self._rows:
                raise wrong_answer("findAll", f"all {len(self._rows)} rows", answer)
            finish(answered)

        self.lanes[lane].client.find_all(ROOM, check)


class NativeCounts(Traffic):
    """The same count on the same index, asked of RethinkDB with no gateway between."""

    def __init__(self, job: Job, api: Api) -> None:
        from rethinkdb import RethinkDB

        super().__init__(job, api)
        r = RethinkDB()
        self._connection = r.connect("127.0.0.1", job.endpoint.database_port, db=PROJECT)
        self._query = r.table(COLLECTION).get_all([ROOM], index='hz_[["to"]]').count()
        self._answers: list[object] = []

    def begin(self, lane: int, finish: Finish) -> None:
        def check(answer: asyncio.Future[int]) -> None:
            self._answers.append(answer.exception() or answer.result())
            finish(perf_counter())

        loop = asyncio.get_running_loop()
        loop.run_in_executor(None, self._query.run, self._connection).add_done_callback(check)

    async def verify(self) -> None:
        if set(self._answers) != {self.workload.dataset.rows}:
            raise wrong_answer("count()", self.workload.dataset.rows, set(self._answers))


class LiveCount(Watched):
    """Rows come and go before the watch starts, while it starts, and afterwards."""

    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        self._warmed = self._added = self._removed = 0
        self._shown: int | None = None

    async def prove_rules(self) -> None:
        await super().prove_rules()
        # Any writes fill the 16 MiB that the embedded store's writer caches, with no watch open.
        user, client = self.lanes[0]
        size = max(self.workload.dataset.rows // _ROWS_FOR_EACH_WRITTEN, 1)
        for _ in range(_WARM_UP_WRITES):
            rows = [make_row(next(self.numbers), user, ROOM) for _ in range(size)]
            await store_all(client, rows)
            self._warmed += size

    def watcher(self, number: int, synced: asyncio.Event) -> OnPayload:
        def receive(payload: bytes) -> None:
            changes, is_synced = decode_frame(payload)
            for change in changes:
                self._shown = change["new_val"]["value"]
            if is_synced:
                synced.set()

        return receive

    async def watch(self) -> None:
        opening = asyncio.create_task(super().watch())
        try:
            while not opening.done():
                await self.drive(0.05)
        finally:
            opening.cancel()
        await opening
        await self.verify()

    def begin(self, lane: int, finish: Finish) -> None:
        if self._added > 2 * self._removed and self._removed < self.workload.dataset.rows:
            verb, key = b"remove", row_id(self._removed)
            row: object = {"id": key}
            self._removed += 1
        else:
            verb, row = (
                b"store",
                make_row(number := next(self.numbers), self.lanes[lane].user, ROOM),
            )
            key = row_id(number)
            self._added += 1
        done = acknowledged(key, lambda: finish(perf_counter()))
        self.horizon(lane).write(verb, COLLECTION.encode(), [row], done)

    async def verify(self) -> None:
        exact = self.workload.dataset.rows + self._warmed + self._added - self._removed
        for _ in range(2):  # The first time, it may only be passing through the right value.
            await asyncio.sleep(0.1)
            if not await settles(lambda: self._shown == exact):
                raise BenchError(f"A live count of {exact:,} rows shows {self._shown}.")
