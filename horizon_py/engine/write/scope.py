"""What the stages of a write work with."""

import msgspec

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.turns import Contender
from horizon_py.engine.write.constraints.cascades import MOST_BYTES as CASCADE_BYTES
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.work import Work
from horizon_py.errors import Code, HorizonError
from horizon_py.rules.judge.writes import WriteAccess
from horizon_py.rules.model.conditions import clock
from horizon_py.rules.model.principal import Principal
from horizon_py.store.base import USERS


class Enclosing(msgspec.Struct, frozen=True):
    """The transaction that a write is part of."""

    work: Work
    beneath: Finder
    """Reads without that work's changes."""
    outer: "Enclosing | None"
    """The larger one that it is part of, as a hook's is of a client's."""
    is_rehearsal: bool = False
    """Whether it only stands in for the store, so that each document is judged as if alone."""

    def principal_of(self, caller: Caller) -> Principal | None:
        """With the changes so far to the user's own document. None if that has been removed."""
        principal = caller.principal
        if caller.key is None or principal.trusted:
            return principal
        if (change := self.work.changes.get((USERS, caller.key))) is None:
            return self.outer.principal_of(caller) if self.outer else principal
        if change.new is None:
            return None
        return Principal(change.new, principal.provider, principal.claims, principal.login)


class Scope(msgspec.Struct):
    """Where a write reads, and where its changes go."""

    finder: Finder
    """Reads through the changes of the enclosing transaction, if there is one."""
    enclosing: Enclosing | None
    budget: Budget
    contender: Contender
    time: float | None = None
    """What `now()` is in all of a transaction."""
    first_document: int | None = None
    """In a client's transaction, how many documents come before the write that is being made."""
    is_closed: bool = False
    """Whether the enclosing transaction has ended, though code that it ran may still be running."""

    def check_open(self) -> None:
        if self.is_closed:
            raise HorizonError(Code.BAD_REQUEST, "The transaction has ended.")

    def passed_limit(self) -> HorizonError | None:
        """Of the enclosing transaction. Cascades do not count: they stop themselves."""
        if self.enclosing is None or self.enclosing.is_rehearsal:
            return None
        work, limits = self.enclosing.work, self.finder.limits
        if len(work.changes) - work.cascade_rows > (most := limits.max_transaction_writes):
            message = f"A transaction may change {most} documents."
            return HorizonError(Code.TOO_MANY_DOCUMENTS, message)
        if len(work.checks) - work.cascade_rows > (most := limits.max_transaction_reads):
            return too_many_reads(most)
        if max(work.size, work.old_size - CASCADE_BYTES) > (most := limits.max_transaction_size):
            message = f"A transaction may store {most} bytes, and replace or remove as many."
            return HorizonError(Code.MESSAGE_TOO_LARGE, message)
        return None

    @property
    def is_final(self) -> bool:
        """Whether each document is a whole transaction, at whose end the constraints are judged."""
        return self.enclosing is None or self.enclosing.is_rehearsal


def too_many_reads(most: int) -> HorizonError:
    return HorizonError(Code.TOO_MANY_ROWS, f"A transaction may read {most} rows.")


class Attempt(msgspec.Struct, frozen=True):
    """One try at some documents of one caller, with the rules as they were when it began."""

    scope: Scope
    guard: Guard
    caller: Caller
    collection: str
    access: WriteAccess
    links: Links
    in_order: bool
    """Whether the documents are one request's, so that each must see those before it."""


class StoppedClock:
    """Inside `with`, conditions take this time for `now()`, since a write has one time."""

    __slots__ = ("_running", "_time", "_token")

    def __init__(self, time: float) -> None:
        self._time: float | None = time
        self._running = clock.get()

    def __enter__(self) -> None:
        self._token = clock.set(self._now)

    def __exit__(self, *_: object) -> None:
        clock.reset(self._token)
        self._time = None  # For tasks that were started meanwhile, which keep this clock.

    def _now(self) -> float:
        return self._running() if self._time is None else self._time
