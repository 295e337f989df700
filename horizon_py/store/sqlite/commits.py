"""The event loop's side of committing: one batch at a time, checked just before it is written."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

from horizon_py.store.history import Checked, Commit, History
from horizon_py.store.sqlite.batch import Write
from horizon_py.store.sqlite.lane import Lane
from horizon_py.store.sqlite.log import Entry
from horizon_py.store.sqlite.writer import Job
from horizon_py.store.transactions import Outcome, Status, Transaction, key_of_change


class _Call(NamedTuple):
    transactions: Sequence[Transaction]
    writes: list[list[Write]]
    outcomes: asyncio.Future[list[Outcome]]


class Commits:
    """Calls that come while a batch is written make up the next one, so a lone call never waits."""

    def __init__(self, history: History, lane: Lane[Job, list[Outcome]]) -> None:
        self._history = history
        self._lane = lane
        self._waiting: list[_Call] = []
        self._working: asyncio.Task[None] | None = None

    def submit(self, transactions: Sequence[Transaction]) -> asyncio.Future[list[Outcome]]:
        # Encoded here, so that a fault in one caller's documents cannot fail a shared batch.
        writes = [[Write.of(*item) for item in one.changes.items()] for one in transactions]
        outcomes = asyncio.get_running_loop().create_future()
        self._waiting.append(_Call(transactions, writes, outcomes))
        self._working = self._working or asyncio.create_task(self._work())
        return outcomes

    async def finish(self) -> None:
        if self._working:
            await asyncio.wait([self._working])

    async def _work(self) -> None:
        while self._waiting:
            calls, self._waiting = self._waiting, []
            try:
                outcomes = await _Batch(self._history, calls).commit(self._lane)
            except Exception as error:
                for call in calls:
                    if not call.outcomes.done():
                        call.outcomes.set_exception(error)
                continue
            start = 0
            for call in calls:
                end = start + len(call.transactions)
                if not call.outcomes.done():
                    call.outcomes.set_result(outcomes[start:end])
                start = end
        self._working = None


class _Batch:
    def __init__(self, history: History, calls: list[_Call]) -> None:
        self._history = history
        self._loop = asyncio.get_running_loop()
        self._transactions = [one for call in calls for one in call.transactions]
        self._writes = [some for call in calls for some in call.writes]
        self._checked = Checked([], {})

    async def commit(self, lane: Lane[Job, list[Outcome]]) -> list[Outcome]:
        try:
            job = Job(self._check(), self._catch_up_from_thread)
            written = iter(await lane.submit(job))
            return [
                self._confirmed(transaction, next(written)) if said is Status.COMMITTED else said
                for transaction, said in zip(
                    self._transactions, self._checked.outcomes, strict=True
                )
            ]
        finally:
            for commit in self._checked.commits.values():
                self._history.settle(commit)

    def _check(self) -> list[list[Write]]:
        """The writes of the transactions that pass."""
        self._checked = self._history.check(self._transactions)
        pairs = zip(self._writes, self._checked.outcomes, strict=True)
        return [writes for writes, outcome in pairs if outcome is Status.COMMITTED]

    def _confirmed(self, transaction: Transaction, outcome: Outcome) -> Outcome:
        if outcome is not Status.COMMITTED:
            for place, change in transaction.changes.items():
                made = self._checked.commits[place[0]].changes
                if made.get(place) is change:
                    del made[place]
        return outcome

    def _catch_up_from_thread(self, missed: list[Entry] | None) -> Future[list[list[Write]]]:
        """The writer waits for this with the file locked, so a busy rival cannot starve it."""
        return asyncio.run_coroutine_threadsafe(self._catch_up(missed), self._loop)

    async def _catch_up(self, missed: list[Entry] | None) -> list[list[Write]]:
        self._history.withdraw(self._checked.commits.values())
        if missed is None:
            self._history.lose_track()
        for entry in missed or ():
            commits: dict[str, Commit] = {}
            for collection, change in entry:
                if collection not in commits:
                    commits[collection] = Commit(collection, foreign=True)
                commits[collection].put((collection, key_of_change(change)), change)
            for commit in commits.values():
                self._history.settle(commit)
        return self._check()
