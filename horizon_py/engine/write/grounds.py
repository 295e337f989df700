"""Keeps a user's write from resting on a row of its own transaction that breaks a constraint.

Constraints wait for the end of a transaction, but rules and hooks may count on them. Where only
`unique` keeps a team from getting a second owner, a client could otherwise make itself one, act as
that, and take the row away again.
"""

from collections.abc import Iterable

from horizon_py.engine.write.constraints.checking import first_violations
from horizon_py.engine.write.scope import Attempt, Enclosing
from horizon_py.errors import HorizonError
from horizon_py.store.transactions import Check, Place


class Grounds:
    """For one attempt, whose documents often share their reads."""

    def __init__(self, attempt: Attempt, enclosing: Enclosing) -> None:
        self._attempt = attempt
        self._enclosing = enclosing
        self._faults: dict[Check, HorizonError | None] = {}

    @classmethod
    def of(cls, attempt: Attempt) -> "Grounds | None":
        """None if the write can rest on no such row, or is the server's own."""
        enclosing = attempt.scope.enclosing
        if enclosing is None or attempt.access.principal.trusted or not attempt.links.involved:
            return None
        return cls(attempt, enclosing) if enclosing.work.changes else None

    async def fault(self, rows: Iterable[Place], checks: Iterable[Check]) -> HorizonError | None:
        """The error of a constraint that one of the rows behind these reads breaks."""
        work = self._enclosing.work
        if fault := await self._fault_at([place for place in rows if place in work.changes]):
            return fault
        for check in checks:
            if check.collection in self._attempt.links.involved:
                if check not in self._faults:
                    await self._attempt.scope.budget.pace.pause()
                    self._faults[check] = await self._fault_at(list(work.breaking(check)))
                if fault := self._faults[check]:
                    return fault
        return None

    async def _fault_at(self, places: list[Place]) -> HorizonError | None:
        work, beneath = self._enclosing.work, self._enclosing.beneath
        found = await first_violations(beneath, self._attempt.links, {work: sorted(places)})
        return found[work].error if found else None
