"""What the stages of a write work with."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import msgspec

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.turns import Contender
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.work import Work
from horizon_py.errors import Code, HorizonError
from horizon_py.rules.judge.writes import WriteAccess
from horizon_py.rules.model.conditions import clock


class Enclosing(NamedTuple):
    """The transaction that a write is part of."""

    work: Work
    beneath: Finder
    """Reads without that work's changes."""
    is_rehearsal: bool = False
    """Whether it only stands in for the store, so that each document is judged as if alone."""


class Scope(msgspec.Struct):
    """Where a write reads, and where its changes go."""

    finder: Finder
    """Reads through the changes of the enclosing transaction, if there is one."""
    enclosing: Enclosing | None
    budget: Budget
    contender: Contender
    time: float | None = None
    """What `now()` is in all of a transaction."""
    write_number: int | None = None
    """Which write of a client's transaction is being made."""
    is_closed: bool = False
    """Whether the enclosing transaction has ended, though code that it ran may still be running."""

    def check_open(self) -> None:
        if self.is_closed:
            raise HorizonError(Code.BAD_REQUEST, "The transaction has ended.")

    @property
    def is_final(self) -> bool:
        """Whether each document is a whole transaction, at whose end the constraints are judged."""
        return self.enclosing is None or self.enclosing.is_rehearsal


class Attempt(NamedTuple):
    """One try at some documents of one caller, with the rules as they were when it began."""

    scope: Scope
    guard: Guard
    caller: Caller
    collection: str
    access: WriteAccess
    links: Links
    in_order: bool
    """Whether the documents are one request's, so that each must see those before it."""


@contextmanager
def stopped_clock(time: float) -> Iterator[None]:
    """Conditions meanwhile take this for `now()`, since a write has one time."""
    running, is_stopped = clock.get(), True
    token = clock.set(lambda: time if is_stopped else running())
    try:
        yield
    finally:
        clock.reset(token)
        is_stopped = False  # For tasks that were started meanwhile, which keep this clock.
