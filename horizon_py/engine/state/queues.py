"""Queues in which work waits for all earlier work on the same things."""

import asyncio
from collections.abc import Collection, Hashable
from typing import TypeAlias

Queues: TypeAlias = dict[Hashable, "Ticket"]
"""For each thing, the ticket of the latest work that has asked for it."""


class Ticket:
    """A place in several queues. It joins them all at once, so no two can wait for each other."""

    __slots__ = ("_earlier", "_left", "_queues", "_things")

    def __init__(self, queues: Queues, things: Collection[Hashable]) -> None:
        self._queues = queues
        self._things = things
        self._left: asyncio.Future[None] | None = None
        """Made only when somebody waits for it, which few do."""
        self._earlier: set[asyncio.Future[None]] = set()
        for thing in things:
            if other := queues.get(thing):
                other._left = other._left or asyncio.get_running_loop().create_future()
                self._earlier.add(other._left)
            queues[thing] = self

    @property
    def is_first(self) -> bool:
        return not self._earlier

    async def wait(self) -> None:
        """Until it is first in all its queues."""
        if self._earlier:
            await asyncio.wait(self._earlier)
            self._earlier.clear()

    def leave(self) -> None:
        """Let the next ones in. Calling it again does nothing."""
        if self._left and not self._left.done():
            self._left.set_result(None)
        for thing in self._things:
            if self._queues.get(thing) is self:
                del self._queues[thing]
