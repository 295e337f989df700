"""Transactions that lose a race take turns, so that none of them loses for ever.

Twenty buyers read the same event, and one commits. If the other nineteen all ran again, eighteen
would lose again. So they queue for the read at which they lost. The first in the queue has the
*turn*: while it runs, a younger transaction that would break that read gets a conflict instead,
and joins the queue.

Nothing depends on a turn but speed, so it can end at any time. It does so when its holder is slow,
since others wait for it.
"""

import asyncio
import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from horizon_py.engine.state.queues import Queues, Ticket
from horizon_py.errors import Code, HorizonError
from horizon_py.query.indexes import Index
from horizon_py.store.history import History
from horizon_py.store.transactions import Check, Conflict, Transaction, keys_of

_LONGEST_TURN_SECONDS = 1.0
_QUICK_CODE_SECONDS = 0.05
_REST_FACTOR = 4
_MOST_RESTING = 10_000
_PAUSE_SECONDS = 0.02


class Turns:
    """All the turns of one gateway."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.queues: Queues = {}
        self.resting: dict[Hashable, float] = {}
        """For each user whose slow code has held others up, when it may again."""
        self._reserved: dict[str, dict[Index, dict[bytes, tuple[Check, float]]]] = {}
        """The reads of those who have the turn, each with the time at which its holder began."""

    def reserved_against(self, transaction: Transaction, began: float) -> Check | None:
        """A read that the transaction would break, of an older one that has the turn."""
        if not self._reserved:
            return None
        for (collection, _), change in transaction.changes.items():
            for fields, by_key in self._reserved.get(collection, {}).items():
                for key in keys_of(change, fields) & by_key.keys():
                    check, holder_began = by_key[key]
                    if holder_began < began and check.is_broken_by(change):
                        return check
        return None

    def reserve(self, check: Check, began: float) -> None:
        by_fields = self._reserved.setdefault(check.collection, {})
        by_fields.setdefault(check.fields, {})[check.key] = check, began

    def release(self, check: Check) -> None:
        by_fields = self._reserved.get(check.collection, {})
        by_key = by_fields.get(check.fields, {})
        by_key.pop(check.key, None)
        if not by_key:
            by_fields.pop(check.fields, None)
        if not by_fields:
            self._reserved.pop(check.collection, None)


class Contender:
    """One piece of work through its attempts. Call `lost` between two, and `close` at the end."""

    def __init__(
        self, turns: Turns, owner: Hashable, seconds: float, *, free_seconds: float = 0
    ) -> None:
        """It may go on losing for `seconds`. Its code may always keep a turn for `free_seconds`."""
        self.began = time.monotonic()
        self._turns = turns
        self._owner = owner
        self._seconds = seconds
        self._free_seconds = free_seconds
        self._deadline = self.began + seconds
        self._code_seconds = 0.0
        """The longest that its validators, hooks or function have taken."""
        self._lost_at: dict[Hashable, Check] = {}
        self._turn: tuple[Ticket, asyncio.TimerHandle] | None = None
        self._is_excused = True
        """Whether a conflict that may have been no race still comes free."""

    def progressed(self) -> None:
        """Part of the work is done, and the rest starts afresh."""
        self.close()
        self._lost_at.clear()
        self._deadline = time.monotonic() + self._seconds
        self._is_excused = True

    async def lost(self, conflict: Conflict) -> None:
        """Return when the next attempt may begin. Raises `timed_out` if it is too late for one."""
        if conflict.certain or not self._is_excused:
            self._check_time()
        is_free, self._is_excused = self._is_excused and not conflict.certain, False
        if conflict.check is None:
            await asyncio.sleep(0 if is_free else _PAUSE_SECONDS)
        elif not is_free:
            await self._take_turn(conflict.check)
        waits = self._turns.history.pending_for(self._lost_at.values())
        if waits := [*waits, conflict.settled] if conflict.settled else waits:
            patience = max(self._deadline - time.monotonic(), _LONGEST_TURN_SECONDS)
            await asyncio.wait(waits, timeout=patience)

    @contextmanager
    def running_code(self) -> Iterator[None]:
        """Around validators, hooks and functions, whose time a client may be able to choose.

        Slow code keeps the turn for twice as long as it took before. Its user then gets no such
        time for four times as long, so one user cannot keep a row from the others.
        """
        began, resting = time.monotonic(), self._turns.resting
        is_rested = resting.get(self._owner, 0) <= began
        wanted = max(_QUICK_CODE_SECONDS, 2 * self._code_seconds) if is_rested else 0
        allowed = min(max(wanted, self._free_seconds), _LONGEST_TURN_SECONDS)
        timer = self._turn and asyncio.get_running_loop().call_later(allowed, self.close)
        try:
            yield
        finally:
            took = time.monotonic() - began
            self._code_seconds = max(self._code_seconds, took)
            if timer:
                timer.cancel()
                if is_rested and took > max(_QUICK_CODE_SECONDS, self._free_seconds):
                    if len(resting) >= _MOST_RESTING:
                        resting.clear()
                    resting[self._owner] = began + took + _REST_FACTOR * min(took, allowed)

    def close(self) -> None:
        """Give up the turn, if it has one."""
        if self._turn:
            (ticket, timer), self._turn = self._turn, None
            timer.cancel()
            for check in self._lost_at.values():
                self._turns.release(check)
            ticket.leave()

    async def _take_turn(self, check: Check) -> None:
        topic = check.collection, check.fields, check.key
        if self._turn and topic in self._lost_at:
            return  # Only another gateway, or an older transaction, can have got past its turn.
        self.close()
        self._lost_at[topic] = check
        ticket = Ticket(self._turns.queues, list(self._lost_at))
        try:
            await ticket.wait()
            self._check_time()
        except BaseException:
            ticket.leave()
            raise
        self._turn = (
            ticket,
            asyncio.get_running_loop().call_later(_LONGEST_TURN_SECONDS, self.close),
        )
        for held in self._lost_at.values():
            self._turns.reserve(held, self.began)

    def _check_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise HorizonError(Code.TIMED_OUT, "Operation timed out.")
