"""The changes that one process knows of, against which it checks its transactions.

A commit is *pending* from when it passes its checks until reads are sure to show it, and then
*settled*. A transaction is checked against what is pending and what has settled since it began,
which together is all that its reads may have missed.

Settled commits form a linked list, of which the history holds only the end. Each transaction holds
the position at which it began. So a commit is forgotten when no transaction needs it any more.
"""

import asyncio
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from horizon_py.query.indexes import Index
from horizon_py.store.transactions import (
    ChangeSet,
    Check,
    Conflict,
    Outcome,
    Place,
    Status,
    Transaction,
)

_MOST_TESTS = 10_000


class Commit(ChangeSet):
    """What one batch of transactions changes in one collection."""

    __slots__ = ("_settled", "collection", "foreign", "joint")

    def __init__(self, collection: str, *, foreign: bool = False) -> None:
        super().__init__()
        self.collection = collection
        self.foreign = foreign
        """Whether another process made it, perhaps long before this one heard of it."""
        self.joint = False
        """Whether one of its transactions changes several documents."""
        self._settled: asyncio.Future[None] | None = None

    def settled(self) -> asyncio.Future[None]:
        """For a pending commit. It is shared, so use `asyncio.wait`, which cancels nothing."""
        self._settled = self._settled or asyncio.get_running_loop().create_future()
        return self._settled

    def wake_waiters(self) -> None:
        if self._settled:
            self._settled.set_result(None)


class Position:
    """A point in the history. It learns what happened next when that happens."""

    __slots__ = ("commit", "next")

    def __init__(self) -> None:
        self.next: Position | None = None
        self.commit: Commit | None = None
        """What settled between this position and the next. None if it is not known what did."""


class Checked(NamedTuple):
    """A batch that has been through its checks."""

    outcomes: list[Outcome]
    """`COMMITTED` for those that have passed, though the store has yet to make it so."""
    commits: dict[str, Commit]
    """Their changes by collection, which are pending until the store settles or withdraws them."""


class History:
    """One store's, in one process."""

    def __init__(self) -> None:
        self.now = Position()
        self._pending: dict[Commit, None] = {}
        self.joint = 0
        """How many transactions of several documents have passed their checks."""

    def check(self, transactions: Sequence[Transaction]) -> Checked:
        """Check each transaction in turn, also against those that passed before it."""
        outcomes: list[Outcome] = []
        commits: dict[str, Commit] = {}
        effort = Effort()
        for transaction in transactions:
            if transaction.follows and outcomes[-1] is not Status.COMMITTED:
                outcomes.append(Status.SKIPPED)
            elif conflict := self._conflict(transaction, effort):
                outcomes.append(conflict)
            else:
                outcomes.append(Status.COMMITTED)
                self.joint += (joint := len(transaction.changes) > 1)
                for place, change in transaction.changes.items():
                    if (commit := commits.get(place[0])) is None:
                        commit = commits[place[0]] = Commit(place[0])
                        self.expect(commit)
                    commit.put(place, change)
                    commit.joint |= joint
        return Checked(outcomes, commits)

    def expect(self, commit: Commit) -> None:
        """Make a commit pending."""
        self._pending[commit] = None

    def settle(self, commit: Commit) -> None:
        """Reads show the commit from now on, or as much of it as they ever will."""
        self.withdraw([commit])
        self._advance(commit)

    def withdraw(self, commits: Iterable[Commit]) -> None:
        """For pending commits that were never made."""
        for commit in commits:
            if commit in self._pending:
                del self._pending[commit]
                commit.wake_waiters()

    def lose_track(self) -> None:
        """Unknown changes have been made, so nothing that was read before now can be relied on."""
        self._advance(None)

    def pending_for(self, checks: Iterable[Check]) -> list[asyncio.Future[None]]:
        """What to wait for before reading, so that these checks are not broken from the start."""
        return [
            commit.settled()
            for check in checks
            for commit in self._pending
            if commit.collection == check.collection and any(commit.breaking(check))
        ]

    def under_way(self, collections: Container[str]) -> list[Commit]:
        """The pending `joint` commits there, which a read may see before any feed brings them."""
        return [c for c in self._pending if c.joint and c.collection in collections]

    def _advance(self, commit: Commit | None) -> None:
        self.now.commit, self.now.next = commit, Position()
        self.now = self.now.next

    def _conflict(self, transaction: Transaction, effort: "Effort") -> Conflict | None:
        if not (transaction.rows_read or transaction.checks):
            return None
        reads = ReadSet(transaction.rows_read, transaction.checks, effort)
        for commit in self._pending:
            if check := reads.broken_by(commit.collection, commit):
                return Conflict(check, not commit.foreign, commit.settled())
        position = transaction.since
        while position.next is not None:
            if (settled := position.commit) is None:
                return Conflict(None, certain=False)
            if check := reads.broken_by(settled.collection, settled):
                return Conflict(check, not settled.foreign)
            position = position.next
        return None


class Effort:
    """How many changes the transactions of one batch have had their checks tested on.

    Checks and changes that all share a key take the square of their number, in one turn of the
    event loop. So once there have been many tests, further transactions lose at any change under
    one of their keys. They are run again, and the first of a batch never loses in this way.
    """

    __slots__ = ("tests",)

    def __init__(self) -> None:
        self.tests = 0


class ReadSet:
    """A transaction's reads, filed so that holding them against a small commit is cheap."""

    __slots__ = ("_checks", "_effort", "_is_hasty", "_rows")

    def __init__(
        self, rows: set[Place], checks: Iterable[Check], effort: Effort | None = None
    ) -> None:
        self._rows = rows
        self._effort = effort or Effort()
        self._is_hasty = self._effort.tests > _MOST_TESTS
        self._checks: dict[str, dict[Index, dict[bytes, list[Check]]]] = {}
        for check in checks:
            by_key = self._checks.setdefault(check.collection, {}).setdefault(check.fields, {})
            by_key.setdefault(check.key, []).append(check)

    def broken_by(self, collection: str, made: ChangeSet) -> Check | None:
        """A read that is broken by the changes which were `made` to a collection."""
        if not made.changes.keys().isdisjoint(self._rows):
            return Check.of_row(min(made.changes.keys() & self._rows))
        if collection in self._checks:
            for fields, by_key in self._checks[collection].items():
                changed = made.index(collection, fields)
                for key in by_key.keys() & changed.keys():
                    for check in by_key[key]:
                        self._effort.tests += len(changed[key])
                        if self._is_hasty or any(made.breaking(check)):
                            return check
        return None
