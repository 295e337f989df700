"""Keeps one document from holding up the event loop while a condition is tested on it.

Most tests take a microsecond, but one on a long text or array can take seconds. So those tests
first say how many *steps* they may take at worst, where a step is about 15 nanoseconds. Whoever
evaluates a condition may set a `Meter`. A test that would overdraw it raises `Deferred`:

1. `{body: matches('e.{800}#')}` meets 50 KB of text, and raises `Deferred`.
2. The caller runs that one test where it holds up nobody, and gives the meter its outcome.
3. The caller evaluates the condition again, and this time the test finds its outcome there.

Without a meter, every test runs at once.
"""

import math
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Final

import msgspec

from horizon_py.query.values import TYPE, Json

STEPS_A_MILLISECOND: Final = 65_000
STEPS_A_ROW: Final = 100_000
"""What the tests on one document may take at once. That is 10 KB of text under a short pattern."""
STEPS_A_TEST: Final = 50
"""What an ordinary test costs."""

_SHORT_TEXT = 4096
_CHARACTERS_A_STEP = 8
_STEPS_A_BYTE_OF_JSON = 20

_encode = msgspec.json.Encoder().encode


class Overdrawn(Exception):
    """The meter has fewer steps left than the work takes."""


class Deferred(Exception):
    """The condition cannot be evaluated until one long test has been run."""

    def __init__(self, key: Hashable, run: Callable[[], bool] | None) -> None:
        self.key = key
        """Names the test and the value, for `Meter.outcomes`."""
        self.run = run
        """Runs it, on any thread. None if it cannot run apart from the condition."""


class Meter:
    """The steps that the tests on one document may still take."""

    __slots__ = ("allowance", "left", "outcomes")

    def __init__(self, steps: float) -> None:
        self.allowance = self.left = steps
        self.outcomes: dict[Hashable, tuple[bool, object]] = {}
        """Of the deferred tests, each with its `run`, which keeps alive the values in its key."""

    def refill(self) -> None:
        self.left = self.allowance

    def spend(self, steps: int) -> None:
        self.left -= steps
        if self.left < 0:
            self.overdrawn(steps)

    def overdrawn(self, steps: int) -> None:
        """Called before work of that many steps, for which too few are left."""
        self.left += steps
        raise Overdrawn


meter: Final[ContextVar[Meter]] = ContextVar("meter", default=Meter(math.inf))  # noqa: B039


def steps_to_compare(value: Json) -> int:
    """What it takes to make a value's key, beyond an ordinary test. Mostly 0."""
    kind = type(value)
    if kind is str:
        return len(value) // _CHARACTERS_A_STEP if len(value) > _SHORT_TEXT else 0
    if kind is dict and TYPE in value:
        return steps_to_compare(value.get("data")) * _CHARACTERS_A_STEP
    return len(_encode(value)) * _STEPS_A_BYTE_OF_JSON if kind is list or kind is dict else 0
