"""Gateways that keep losing the journal's next number stand in line for it.

A busy gateway knows its own last entry, and appends the next at once. Any other must read that
entry first, and so would always be too late. It therefore puts a *ticket* into the journal's table.
While there are tickets, every gateway takes one before it appends, and the lowest goes first.

Nothing depends on the line but speed. A ticket counts for half a second, as its holder may be dead.
"""

import asyncio
import os
import time
from collections.abc import Callable
from contextlib import suppress

from horizon_py.errors import HorizonError, SetupError
from horizon_py.store.rethinkdb import journal_table
from horizon_py.store.rethinkdb.journal_table import Ticket
from horizon_py.store.rethinkdb.project import Project

_TICKET_SECONDS = 0.5


class Line:
    """One gateway's view of the line, in which it has at most one place."""

    def __init__(self, project: Callable[[], Project]) -> None:
        self._project = project
        self._gateway = os.urandom(8).hex()
        self._own: Ticket | None = None
        self._others: dict[Ticket, float] = {}
        """Each with the time at which it stops counting."""
        self._moved = asyncio.Event()

    @property
    def must_join(self) -> bool:
        """Whether others stand in line, and this gateway does not."""
        return self._own is None and bool(self._others) and bool(self._waiting())

    def hear(self, ticket: Ticket, *, is_held: bool) -> None:
        if is_held and ticket.gateway != self._gateway:
            self._others = self._waiting() | {ticket: time.monotonic() + _TICKET_SECONDS}
        elif self._others.pop(ticket, None):
            self._moved.set()

    async def wait_for_turn(self, last: int) -> None:
        """Take a ticket, or renew it. `last` is the newest entry that is known."""
        own = self._own = self._own or Ticket(last, self._gateway)
        await journal_table.put_ticket(self._project(), own)
        while ahead := [until for ticket, until in self._waiting().items() if ticket < own]:
            self._moved.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(max(ahead) - time.monotonic()):
                    await self._moved.wait()

    async def leave(self) -> None:
        own, self._own = self._own, None
        if own:
            with suppress(HorizonError, SetupError):
                await journal_table.remove_ticket(self._project(), own)

    def _waiting(self) -> dict[Ticket, float]:
        now = time.monotonic()
        return {ticket: until for ticket, until in self._others.items() if until > now}
