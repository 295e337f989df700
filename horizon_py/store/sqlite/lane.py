"""A thread that takes its work in batches."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

from horizon_py.errors import HorizonError, unavailable
from horizon_py.store.sqlite.catalog import Catalog

Job = TypeVar("Job")
Result = TypeVar("Result")
T = TypeVar("T")

_Waiting = tuple[Job, asyncio.Future[Result]]


class Lane(Generic[Job, Result]):
    """Jobs that come while a batch runs make up the next one, so a lone job never waits.

    A `heavy` job is a batch by itself, and all light ones that have come go before the next such.
    The thread does not wait for the event loop, which works on one result while the next is made.

    `work` runs on the thread. `done` or `failed` then runs on the event loop, once for each batch
    and in their order, before any caller hears, and even if the callers were cancelled.
    """

    def __init__(
        self,
        name: str,
        work: Callable[[list[Job]], tuple[Catalog, Sequence[Result | HorizonError]]],
        done: Callable[[Catalog, list[Job], Sequence[Result | HorizonError]], None],
        failed: Callable[[Exception], None],
    ) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=name)
        self._loop = asyncio.get_running_loop()
        self._work = work
        self._done = done
        self._failed = failed
        self._this_turn: list[_Waiting[Job, Result]] = []
        self._light: deque[_Waiting[Job, Result]] = deque()
        self._heavy: deque[_Waiting[Job, Result]] = deque()
        self._closed = False

    def submit(self, job: Job, *, heavy: bool = False) -> asyncio.Future[Result]:
        if self._closed:
            raise unavailable()
        future: asyncio.Future[Result] = self._loop.create_future()
        if heavy:
            self._heavy.append((job, future))
            self._thread.submit(self._serve)
        else:
            if not self._this_turn:
                self._loop.call_soon(self._hand_over)
            self._this_turn.append((job, future))
        return future

    async def submit_all(self, jobs: Sequence[Job]) -> list[Result]:
        """Raises the error of one of those that fail."""
        futures = [self.submit(job) for job in jobs]
        if not futures:
            return []
        try:
            await futures[-1]  # Light jobs end in their order.
            return [future.result() for future in futures]
        finally:
            for future in futures:
                if not future.cancel() and not future.cancelled():
                    future.exception()

    async def call(self, function: Callable[[], T]) -> T:
        """Run something else on the thread, between two batches."""
        if self._closed:
            raise unavailable()
        return await asyncio.wrap_future(self._thread.submit(function))

    async def close(self, last: Callable[[], None]) -> None:
        """Finish the jobs already taken, run `last` on the thread, and end it."""
        self._closed = True
        self._hand_over()
        ending = self._thread.submit(last)
        self._thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(ending))

    def _hand_over(self) -> None:
        if self._this_turn:
            self._light.extend(self._this_turn)
            self._this_turn.clear()
            self._thread.submit(self._serve)

    def _serve(self) -> None:
        """On the thread, at least once after each arrival."""
        if batch := [self._light.popleft() for _ in range(len(self._light))]:
            self._run(batch)
        if self._heavy:
            self._run([self._heavy.popleft()])

    def _run(self, batch: list[_Waiting[Job, Result]]) -> None:
        try:
            outcome = self._work([job for job, _ in batch])
        except Exception as error:
            self._loop.call_soon_threadsafe(self._fail, batch, error)
        else:
            self._loop.call_soon_threadsafe(self._finish, batch, *outcome)

    def _fail(self, batch: list[_Waiting[Job, Result]], error: Exception) -> None:
        try:
            self._failed(error)
        finally:
            _answer(batch, [error] * len(batch))

    def _finish(
        self,
        batch: list[_Waiting[Job, Result]],
        catalog: Catalog,
        results: Sequence[Result | HorizonError],
    ) -> None:
        try:
            self._done(catalog, [job for job, _ in batch], results)
        finally:
            _answer(batch, results)


def _answer(batch: list[_Waiting[Job, Result]], results: Sequence[Result | Exception]) -> None:
    for (_, future), result in zip(batch, results, strict=True):
        if future.cancelled():
            continue
        if isinstance(result, Exception):
            future.set_exception(result)
        else:
            future.set_result(result)
