"""Commits without the journal: each changes one document, and other programs can share the tables.

RethinkDB compares each document with the one that was judged. All other checks hold only among the
transactions of this process.
"""

from collections.abc import Sequence

from horizon_py.errors import HorizonError, no_transactions
from horizon_py.store.history import Commit, History
from horizon_py.store.rethinkdb import writes
from horizon_py.store.rethinkdb.project import Project
from horizon_py.store.transactions import Check, Conflict, Outcome, Place, Status, Transaction


async def transact(
    project: Project, history: History, transactions: Sequence[Transaction]
) -> list[Outcome]:
    if any(len(transaction.changes) > 1 for transaction in transactions):
        raise no_transactions()
    outcomes, commits = history.check(transactions)
    failures: dict[Place, Outcome] = {}
    try:
        for commit in commits.values():
            failures |= await _write(project, commit)
    finally:
        for commit in commits.values():
            history.settle(commit)
    for number, transaction in enumerate(transactions if failures else ()):
        for place in transaction.changes if outcomes[number] is Status.COMMITTED else ():
            outcomes[number] = failures.get(place, Status.COMMITTED)
    return outcomes


async def _write(project: Project, commit: Commit) -> dict[Place, Outcome]:
    """Gives the outcome of each change that was not made."""
    changes = commit.changes
    try:
        applied = await writes.commit(project, commit.collection, list(changes.values()))
    except HorizonError as error:
        return dict.fromkeys(changes, error)
    lost = [place for place, done in zip(changes, applied, strict=True) if not done]
    for place in lost:
        del changes[place]
    return {place: Conflict(Check.of_row(place)) for place in lost}
