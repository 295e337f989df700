"""Hands the transactions of all clients to the store, in batches.

The store checks what each transaction read from it. But a verdict also rests on the writer's user
and on the rules, which this gateway holds in memory, and those are checked here, at the last
moment.

A transaction's outcome is given only when this gateway's listeners know of its changes.
"""

import asyncio
from collections.abc import Callable, Sequence

import msgspec

from horizon_py.engine.state.batcher import Batcher
from horizon_py.engine.state.feeds import Feeds
from horizon_py.engine.state.tasks import Tasks
from horizon_py.engine.state.turns import Turns
from horizon_py.errors import HorizonError
from horizon_py.query.indexes import PRIMARY
from horizon_py.query.values import Doc
from horizon_py.store.base import USERS
from horizon_py.store.history import History, ReadSet
from horizon_py.store.transactions import ChangeSet, Check, Conflict, Outcome, Status, Transaction

_MOST_IDLE_LANES = 256
_MOST_CHECKS_TESTED = 16


class Submission(msgspec.Struct, frozen=True):
    """Transactions of one writer, which go to the store in one batch and in this order."""

    transactions: Sequence[Transaction]
    began: float
    """When their first attempt began. An older transaction need not wait for a younger's turn."""
    user: bytes | None = None
    """The key of the user whose document they were judged by."""
    outdated: Callable[[], Conflict | None] = lambda: None
    """Whether the user or the rules have changed since. It may raise `HorizonError`."""
    on_commit: Callable[[Transaction], None] = lambda transaction: None
    """Called for each that commits, even if nobody waits for the outcome any more."""


class _Batch:
    """The transactions that have gone to the store together, until their outcomes are known."""

    def __init__(self) -> None:
        self.transactions: list[Transaction] = []
        self.users: set[bytes | None] = set()
        """Those whose documents they rest on."""
        self.changed_users: set[bytes] = set()
        self.is_sent = False
        self.done: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def add(self, transaction: Transaction, user: bytes | None) -> None:
        self.transactions.append(transaction)
        if transaction.changes:
            self.users.add(user)
            for collection, key in transaction.changes:
                if collection == USERS:
                    self.changed_users.add(key)

    def must_follow(self, earlier: "_Batch") -> bool:
        """Whether it bears on the earlier one in a way that the store does not guard against."""
        return earlier._is_undermined_by(self) or (
            not earlier.is_sent and self._is_undermined_by(earlier)
        )

    def _is_undermined_by(self, other: "_Batch") -> bool:
        """Whether the other batch changes something that these transactions have read."""
        if not self.users.isdisjoint(other.changed_users):
            return True
        collections = {place[0] for one in other.transactions for place in one.changes}
        writers = [one for one in self.transactions if one.changes]
        checks = [c for one in writers for c in one.checks if c.collection in collections]
        rows = {place for one in writers for place in one.rows_read if place not in one.changes}
        if not (checks or rows):
            return False
        if len(checks) > _MOST_CHECKS_TESTED:
            # Waiting needlessly costs less than testing each of these on many changes.
            checks = [
                c if c.fields == PRIMARY else Check(c.collection, c.fields, c.key) for c in checks
            ]
        made, reads = ChangeSet(), ReadSet(rows, checks)
        for one in other.transactions:
            for place, change in one.changes.items():
                made.put(place, change)
        return any(reads.broken_by(collection, made) for collection in collections)


class Committer:
    def __init__(self, history: History, feeds: Feeds, tasks: Tasks) -> None:
        self._feeds = feeds
        self._tasks = tasks
        self._lanes: dict[frozenset[str], Batcher[Submission, list[Outcome]]] = {}
        """By the collections that they change, so that one which is stuck holds up no other."""
        self._under_way: dict[_Batch, None] = {}
        self.turns = Turns(history)
        self.observers: list[Callable[[str, Doc], None]] = []
        """Each is told of every document that this gateway has stored, with its collection."""

    def submit(self, submission: Submission, size: int) -> asyncio.Future[list[Outcome]]:
        """`size` is about the bytes of its documents. Cancelling the result does not stop it."""
        changed = frozenset([place[0] for one in submission.transactions for place in one.changes])
        if (lane := self._lanes.get(changed)) is None:
            if len(self._lanes) > _MOST_IDLE_LANES:
                self._lanes = {names: one for names, one in self._lanes.items() if not one.is_idle}
            lane = self._lanes[changed] = Batcher(self._tasks, self._commit)
        return lane.submit(submission, size)

    async def _commit(self, submissions: list[Submission]) -> list[list[Outcome]]:
        earlier, batch = list(self._under_way), _Batch()
        self._under_way[batch] = None
        try:
            vetoes = [self._admit(submission, batch) for submission in submissions]
            # A post that rests on a membership lands before that membership's removal does.
            if waits := [other.done for other in earlier if batch.must_follow(other)]:
                await asyncio.wait(waits)
            batch.is_sent = True
            stored = iter(
                await self._feeds.commit(batch.transactions) if batch.transactions else ()
            )
        finally:
            del self._under_way[batch]
            batch.done.set_result(None)
        outcomes = [[veto or next(stored) for veto in some] for some in vetoes]
        for submission, some in zip(submissions, outcomes, strict=True):
            for transaction, outcome in zip(submission.transactions, some, strict=True):
                if outcome is Status.COMMITTED:
                    self._announce(submission, transaction)
        return outcomes

    def _admit(self, submission: Submission, batch: _Batch) -> list[Outcome | None]:
        """Add its transactions to the batch. Gives None for each of those, or else its outcome."""
        vetoes: list[Outcome | None] = []
        try:
            outdated = submission.outdated()
        except HorizonError as error:
            return [error] * len(submission.transactions)
        for transaction in submission.transactions:
            if transaction.follows and vetoes[-1] is not None:
                vetoes.append(Status.SKIPPED)
                continue
            vetoes.append(outdated or self._obstacle(submission, transaction))
            if vetoes[-1] is None:
                batch.add(transaction, submission.user)
        return vetoes

    def _obstacle(self, submission: Submission, transaction: Transaction) -> Conflict | None:
        if (user := submission.user) is not None:
            for batch in self._under_way:
                if user in batch.changed_users:
                    return Conflict(Check.of_row((USERS, user)), settled=batch.done)
        reserved = self.turns.reserved_against(transaction, submission.began)
        return Conflict(reserved) if reserved else None

    def _announce(self, submission: Submission, transaction: Transaction) -> None:
        submission.on_commit(transaction)
        for observer in self.observers:
            for (collection, _), change in transaction.changes.items():
                if change.new and not collection.startswith("hz_"):
                    observer(collection, change.new)
