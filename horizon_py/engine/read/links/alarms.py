"""One timer for all the verdicts that the clock will change."""

import asyncio
import heapq
import itertools
from collections.abc import Callable

from horizon_py.engine.read.links.relation import Entry
from horizon_py.rules.model.conditions import now

_LONGEST_SLEEP = 600
"""A timer does not notice that the machine's clock was set."""
_TICK = 0.001
_arrivals = itertools.count()


class Alarms:
    """Entries by their due time. One whose `due` has changed since is passed over."""

    __slots__ = ("_heap", "_most", "_on_due", "_timer")

    def __init__(self, on_due: Callable[[], None]) -> None:
        self._on_due = on_due
        self._heap: list[tuple[float, int, Entry]] = []
        self._most = 64
        self._timer: asyncio.TimerHandle | None = None

    def add(self, entry: Entry, due: float) -> None:
        if len(self._heap) > self._most:
            current = {item[2]: item for item in self._heap if item[0] == item[2].due}
            self._heap = sorted(current.values())
            self._most = 64 + 2 * len(self._heap)
        heapq.heappush(self._heap, (due, next(_arrivals), entry))
        if self._heap[0][2] is entry:
            self._set_timer()

    def close(self) -> None:
        self._heap.clear()
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._heap:
            seconds = min(max(self._heap[0][0] - now(), 0) + _TICK, _LONGEST_SLEEP)
            self._timer = asyncio.get_running_loop().call_later(seconds, self._ring)

    def _ring(self) -> None:
        moment, rang = now(), False
        while self._heap and self._heap[0][0] <= moment:
            due, _, entry = heapq.heappop(self._heap)
            if entry.due == due:
                entry.due, rang = None, True
                entry.owner.revisit(entry)
        self._set_timer()
        if rang:
            self._on_due()
