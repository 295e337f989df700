"""When a request must let other clients run."""

import asyncio
from collections import deque
from time import perf_counter

_TURN_SECONDS = 0.01
_WOKEN_A_TURN = 128


class Pace:
    """One request's share of each turn of the event loop, however many tasks work for it.

    The first of its tasks that asks in a turn starts the clock. When the time is up, all of them
    wait for a later turn. It goes by time, since a row may cost a microsecond or a millisecond.
    """

    __slots__ = ("_heard", "_turn_ends", "_until", "_waiting", "shared", "thread")

    def __init__(self, *, shared: bool = False) -> None:
        self.shared = shared
        """Whether it is that of many views, which serve the includes of one watch."""
        self._heard = 0
        """How many changes those views have been told of in this turn."""
        self._until: float | None = None
        """None until the request asks in this turn."""
        self._turn_ends = False
        """Whether `_next_turn` is scheduled."""
        self._waiting: deque[asyncio.Future[None]] | None = None
        self.thread: asyncio.Lock | None = None
        """Held while a thread works for the request, which may have one at a time."""

    def is_up(self) -> bool:
        if self._until is None:
            self._until = perf_counter() + _TURN_SECONDS
            self._schedule()
            return False
        return perf_counter() > self._until

    def hear(self) -> int:
        """Counts a change that one of its views is told of, which no pause can put off."""
        self._heard += 1
        self._schedule()
        return self._heard

    async def pause(self) -> None:
        """Returns at once, unless the time is up. The caller may then do one piece of work."""
        while self.is_up():
            self._waiting = self._waiting or deque()
            self._waiting.append(turn := asyncio.get_running_loop().create_future())
            await turn

    def _schedule(self) -> None:
        if not self._turn_ends:
            self._turn_ends = True
            asyncio.get_running_loop().call_soon(self._next_turn)

    def _next_turn(self) -> None:
        self._until, self._turn_ends, self._heard = None, False, 0
        if (waiting := self._waiting) is None:
            return
        # Waking thousands of tasks, only for most to wait again, would itself take a long turn.
        for _ in range(min(len(waiting), _WOKEN_A_TURN)):
            if not (turn := waiting.popleft()).done():
                turn.set_result(None)
        if waiting:
            self._schedule()
        else:
            self._waiting = None
