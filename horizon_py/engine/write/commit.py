"""The last stage of a write: hand the work to the store, or to the transaction that encloses it."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import msgspec

from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.committer import Submission
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.write.hooks import Hooks
from horizon_py.engine.write.scope import Attempt
from horizon_py.engine.write.work import Work
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.model.principal import Principal
from horizon_py.store.base import USERS
from horizon_py.store.history import ReadSet
from horizon_py.store.transactions import ChangeSet, Check, Conflict, Outcome, Status, Transaction

log = logging.getLogger(__name__)

_BYTES_FOR_A_READ = 40
"""Checking is work too, so reads count towards the size of a batch."""


class Standing(msgspec.Struct, frozen=True):
    """A caller's user and the rules, as they were when some work began."""

    guard: Guard
    caller: Caller
    principal: Principal
    ruleset: Ruleset
    constraints: Ruleset

    @classmethod
    def of(cls, guard: Guard, caller: Caller) -> "Standing":
        """Raises `HorizonError` unless they can be relied on."""
        guard.check(caller)
        return cls(guard, caller, caller.principal, guard.ruleset, guard.catalog.stored_rules)

    def outdated(self) -> Conflict | None:
        """Raises `HorizonError` if the caller may do no more."""
        guard, caller = self.guard, self.caller
        guard.check(caller)
        if caller.principal is not self.principal:
            return Conflict(None if caller.key is None else Check.of_row((USERS, caller.key)))
        if guard.ruleset is not self.ruleset or guard.catalog.stored_rules is not self.constraints:
            return Conflict(None, certain=False)
        return None


def submission_of(
    standing: Standing, works: Sequence[Work], began: float, on_commit: Callable[[Work], None]
) -> tuple[Submission, int]:
    """What the committer takes: the works, and their size."""
    size = sum([w.size + w.old_size + _BYTES_FOR_A_READ * len(w.checks) for w in works])
    tell = cast("Callable[[Transaction], None]", on_commit)
    return Submission(works, began, standing.caller.key, standing.outdated, tell), size


async def commit_into(enclosing: Work, attempt: Attempt, works: Sequence[Work]) -> list[Outcome]:
    """The works were done side by side, so stop at one that an earlier one bears on.

    All of them rest on the document of their user too.
    """
    made, user = ChangeSet(), attempt.caller.key
    collections: set[str] = set()
    for number, work in enumerate(works):
        if collections:
            await attempt.scope.budget.pace.pause()
            reads = ReadSet(work.rows_read, work.checks)
            if (USERS, user) in made.changes or any(reads.broken_by(c, made) for c in collections):
                return [Status.COMMITTED] * number
        attempt.scope.check_open()
        enclosing.absorb(work)
        for place, change in work.changes.items():
            made.put(place, change)
            collections.add(place[0])
    return [Status.COMMITTED] * len(works)


def run_after_hooks(hooks: Mapping[str, Hooks], work: Work) -> None:
    """Once for each document that a committed transaction has changed."""
    for place, change in work.changes.items():
        if (own := hooks.get(place[0])) and own.after:
            try:
                own.after(work.causes[place].caller, *change)
            except Exception:
                log.exception("An after_write hook failed")
