"""Long work on the event loop, cut into turns by the time that it takes."""

import asyncio
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import TypeVar

_TURN_SECONDS = 0.01

_T = TypeVar("_T")
_R = TypeVar("_R")


class Pace:
    """A filter may cost a microsecond a row or a millisecond, so counting rows would not do."""

    __slots__ = ("_until",)

    def __init__(self) -> None:
        self._until = perf_counter() + _TURN_SECONDS

    def is_up(self) -> bool:
        return perf_counter() > self._until

    async def let_others_run(self) -> None:
        await asyncio.sleep(0)
        self._until = perf_counter() + _TURN_SECONDS


async def paced_map(work: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    pace = Pace()
    results: list[_R] = []
    for item in items:
        if results and pace.is_up():
            await pace.let_others_run()
        results.append(work(item))
    return results
