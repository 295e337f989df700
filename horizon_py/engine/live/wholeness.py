"""Tells when a view's rows hold no half of a transaction.

The embedded store delivers all changes of a commit in one turn of the loop. So the changes that a
view has queued are always whole transactions. What it *reads* need not be: a read is paged, and
may see a commit that has not been delivered yet. The rows are therefore *whole* if

- no transaction of several documents has been made since they last were; or
- all changes up to a `mark` are in, and nothing was read, or heard of related documents, since; or
- nothing is queued, and no such transaction is under way.

Otherwise the view waits for what is under way, marks again, and applies what has come meanwhile.
"""

import asyncio
from collections.abc import Container, Hashable

from horizon_py.rules.judge.access import ReadAccess
from horizon_py.rules.model.conditions import Exists, nodes
from horizon_py.store.history import History


def related_collections(access: ReadAccess) -> set[str]:
    parts = (node for each in access.conditions() for node in nodes(each, nested=True))
    return {node.collection for node in parts if isinstance(node, Exists)}


async def commits_under_way(history: History, collections: Container[str], seconds: float) -> bool:
    """Wait until they have been delivered, or for so long. Whether there were any."""
    if commits := history.under_way(collections):
        await asyncio.wait([commit.settled() for commit in commits], timeout=seconds)
    return bool(commits)


class Wholeness:
    """One view's. `activity` is any value that changes when it reads or hears of related rows."""

    __slots__ = ("_activity", "_applied", "_collections", "_history", "_marked")

    def __init__(self, history: History, collection: str, access: ReadAccess) -> None:
        self._history = history
        self._collections = (collection, *(() if access.steady else related_collections(access)))
        self._applied: int | None = None
        """A count of the history's joint transactions, all of which are in the rows."""
        self._marked: int | None = None
        """The same for the rows and the changes up to the mark."""
        self._activity: Hashable = None

    def start_reading(self) -> None:
        """Before all rows are read afresh."""
        self._applied = self._delivered()

    async def wait(self, seconds: float) -> None:
        """After this, all that earlier reads may have seen is among the queued changes."""
        await commits_under_way(self._history, self._collections, seconds)

    def mark(self, activity: Hashable) -> None:
        """Only while the rows are whole, or after a `wait`."""
        is_current = self._applied == self._history.joint
        self._marked, self._activity = self._applied if is_current else self._delivered(), activity

    def holds(self, activity: Hashable, *, at_mark: bool, idle: bool) -> bool:
        """`at_mark`: all changes up to the mark are in. `idle`: so are all that have come since."""
        if self._applied == self._history.joint:
            return True
        if at_mark and activity == self._activity:
            self._applied = self._marked
            return True
        if idle and (delivered := self._delivered()) is not None:
            self._applied = delivered
            return True
        return False

    def _delivered(self) -> int | None:
        return None if self._history.under_way(self._collections) else self._history.joint
