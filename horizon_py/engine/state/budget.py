"""What one request may cost. Its filter, its includes and its rules all draw on one budget.

A fetch has one budget from start to end. A watch has one for its start, which is renewed for each
batch of changes.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context
from typing import Final, TypeVar

from horizon_py.engine.state.pace import Pace
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol.limits import Limits
from horizon_py.rules.model.metering import (
    STEPS_A_MILLISECOND,
    STEPS_A_ROW,
    Deferred,
    Meter,
    Overdrawn,
    meter,
)

_T = TypeVar("_T")
_R = TypeVar("_R")

_STEPS_ON_THE_LOOP = 10 * STEPS_A_ROW
"""What a row gets at a second try. A test that takes more than that goes to a thread."""
_QUERIES_AN_INCLUDED_ROW = 10

_threads: Final = ThreadPoolExecutor(8, thread_name_prefix="long-tests")


class Budget:
    """Each method that counts something raises `HorizonError` once its limit is passed."""

    __slots__ = ("_limits", "examined", "match_seconds", "pace", "queries")

    def __init__(self, limits: Limits, pace: Pace | None = None) -> None:
        self._limits = limits
        self.pace = pace or Pace()
        self.examined = 0
        """Rows that were read only to be dropped or sorted, or to be counted once more."""
        self.match_seconds = 0.0
        """CPU time for the rows whose tests were too long to run at once. Others are free."""
        self.queries = 0
        """Included queries that were made."""

    def renew(self) -> None:
        self.examined = self.queries = 0
        self.match_seconds = 0.0

    def examine(self, rows: int, advice: Callable[[], str]) -> None:
        self.examined += rows
        if rows > 0 and self.examined > (most := self._limits.max_examined_rows):
            message = f"A read may examine {most} rows that its index does not narrow. {advice()}"
            raise HorizonError(Code.TOO_MANY_ROWS, message)

    def ask(self, queries: int) -> None:
        """Counts included queries. Those that find nothing add no rows, but are not free."""
        self.queries += queries
        if self.queries > (most := _QUERIES_AN_INCLUDED_ROW * self._limits.max_included_rows):
            message = f"include() may make {most} queries for a read. Give the read a limit."
            raise HorizonError(Code.TOO_MANY_ROWS, message)

    def check_included(self, rows: int) -> None:
        """For the number of rows that includes have added so far."""
        if rows > (most := self._limits.max_included_rows):
            message = f"include() may add {most} rows to a read. Give the queries limits."
            raise HorizonError(Code.TOO_MANY_ROWS, message)

    def check_included_size(self, held_bytes: int) -> None:
        """For the included rows that are in memory together, each counted once."""
        if held_bytes > (most := self._limits.max_included_size):
            message = f"include() may hold {most} bytes at once. Use pluck() or limit() in it."
            raise HorizonError(Code.MESSAGE_TOO_LARGE, message)

    def check_row_size(self, included_bytes: int) -> None:
        """For what includes add to one row. A row is never split over frames."""
        if included_bytes > (most := self._limits.max_message_size):
            message = f"include() may add {most} bytes to one row. Use pluck() or limit() in it."
            raise HorizonError(Code.MESSAGE_TOO_LARGE, message)

    def spend_matching(self, seconds: float) -> None:
        self.match_seconds += seconds
        if self.match_seconds * 1000 > self._limits.max_match_time:
            raise self._too_much_matching()

    async def map(self, test: Callable[[_T], _R], rows: Iterable[_T]) -> list[_R]:
        """`test` of each row, where it evaluates conditions. Others run in between.

        The test is run again after each `Deferred`, so until then it must change nothing.
        """
        results: list[_R] = []
        gauge, is_up = Meter(STEPS_A_ROW), self.pace.is_up
        # A task or timer that a test starts inherits the meter, so it is endless outside of tests.
        outer = meter.set(gauge)
        try:
            for row in rows:
                if is_up():
                    gauge.left = math.inf
                    await self.pace.pause()
                gauge.left = STEPS_A_ROW
                try:
                    results.append(test(row))
                except Deferred:
                    gauge.left = math.inf
                    results.append(await self._test_long_row(test, row))
        finally:
            gauge.left = math.inf
            meter.reset(outer)
        return results

    async def _test_long_row(self, test: Callable[[_T], _R], row: _T) -> _R:
        gauge = Meter(_STEPS_ON_THE_LOOP)
        while True:
            await self.pace.pause()
            outer, began = meter.set(gauge), time.thread_time()
            try:
                gauge.refill()
                return test(row)
            except Deferred as deferred:
                # Keeping the exception would make a cycle through its traceback, and hold the rows.
                key, run = deferred.key, deferred.run
            finally:
                gauge.left = math.inf
                meter.reset(outer)
                self.spend_matching(time.thread_time() - began)
            gauge.outcomes[key] = await self._run_in_thread(run), run

    async def _run_in_thread(self, run: Callable[[], bool] | None) -> bool:
        if run is None:
            raise HorizonError(Code.TOO_MANY_ROWS, "An array is too long to test with now().")
        lock = self.pace.thread = self.pace.thread or asyncio.Lock()
        async with lock:
            most = self._limits.max_match_time
            clock = _ThreadMeter(most / 1000 - self.match_seconds, most * STEPS_A_MILLISECOND)
            try:
                outcome, seconds = await asyncio.get_running_loop().run_in_executor(
                    _threads, Context().run, _timed, run, clock
                )
            finally:
                clock.seconds = 0  # Stops the thread, if the request was cancelled.
        if outcome is None:
            raise self._too_much_matching()
        self.spend_matching(seconds)
        return outcome

    def _too_much_matching(self) -> HorizonError:
        return HorizonError(
            Code.TOO_MANY_ROWS,
            f"A request may spend {self._limits.max_match_time} ms on testing long texts and "
            "arrays. Use fewer or simpler patterns, or narrow the read.",
        )


class _ThreadMeter(Meter):
    """Goes by the thread's CPU time, which it looks at whenever its steps run out."""

    __slots__ = ("_began", "_most_at_once", "seconds")

    def __init__(self, seconds: float, most_at_once: int) -> None:
        super().__init__(0)
        self.seconds = seconds
        self._most_at_once = most_at_once
        self._began: float | None = None

    def overdrawn(self, steps: int) -> None:
        now = time.thread_time()
        self._began = now if self._began is None else self._began
        # Nothing can stop RE2 once it runs, so a search that might outlast the limit never starts.
        if steps > self._most_at_once or now - self._began >= self.seconds:
            raise Overdrawn
        self.left = STEPS_A_ROW
        time.sleep(0)  # Hands the interpreter to the event loop, if that is waiting for it.


def _timed(run: Callable[[], bool], gauge: Meter) -> tuple[bool | None, float]:
    """The outcome, or None if the meter was overdrawn, and the CPU time. Needs its own context."""
    meter.set(gauge)
    began = time.thread_time()
    try:
        outcome = run()
    except Deferred:
        outcome = None
    return outcome, time.thread_time() - began
