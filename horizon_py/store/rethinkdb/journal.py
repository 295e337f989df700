"""Transactions on RethinkDB, which by itself is atomic for only one document.

So one document is the commit point. A batch of transactions is checked against every earlier entry
of the journal, and then inserted under the next number, which only one gateway can get. The loser
reads the winner's entry, checks its batch again, and tries the number after that.

A committed entry is then applied, and marked as such, one table at a time:

    committed ──apply──▶ applied ──mark──▶ settled ──trim──▶ gone

Until a table's part is settled, transactions that read its rows have a conflict, and wait for it.
Others go on, so a table that is out of reach holds up only what needs it.

Any gateway applies a part that stays unmarked for a second, since its author may be dead. That is
safe even if the author is merely slow: a change is applied only to the document that it replaces,
and only by a query that finds no mark. So the clock decides who does the work, and never what is
committed. A gateway that wakes from a pause finds the mark, and changes nothing.
"""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import NamedTuple

from horizon_py.errors import Code, HorizonError, SetupError, outcome_unknown, unavailable
from horizon_py.query.values import identical
from horizon_py.store.history import Checked, Commit, History
from horizon_py.store.rethinkdb import journal_table, reads, writes
from horizon_py.store.rethinkdb.journal_table import Entry, Part
from horizon_py.store.rethinkdb.project import FAILURES, Project
from horizon_py.store.transactions import (
    Check,
    Conflict,
    Outcome,
    Place,
    Status,
    Transaction,
    key_of_change,
)

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 1.0
KEPT_SECONDS = 60.0
"""How long finished entries stay, for gateways that are behind and for exports."""

_PATIENCE_FOR_EACH_ROW = 0.002
_LOOK_SECONDS = 0.25
_TRIMS_WHILE_KEPT = 6


@dataclass(slots=True)
class _Unsettled:
    """One table's part of a committed entry."""

    commit: Commit
    tables: int
    """How many parts the entry has."""
    due: float
    """When this gateway applies it. Never, while it is doing so."""


class _Applied(NamedTuple):
    skipped: set[Place]
    """The documents that another program had changed, and that were left as they were."""
    surely: bool
    """Whether nobody else can have applied those changes either."""


class Journal:
    """One process's knowledge of the journal, and its work on it."""

    def __init__(self, history: History, project: Callable[[], Project]) -> None:
        """`project` gives the present connection, or raises `HorizonError`."""
        self._history = history
        self._project = project
        self._appending = asyncio.Lock()
        """Held while `_last` may change."""
        self._last: int | None = None
        """The newest entry that is known. None until the journal has been looked at."""
        self._unsettled: dict[Part, _Unsettled] = {}
        self._early_marks: set[Part] = set()
        """Those of entries that are not known yet."""
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self) -> None:
        """From now on, finish what others leave. Calling it again does nothing."""
        if not self._tasks:
            for work in (self._look_after(), self._follow_marks(), self._trim()):
                self._tasks.add(asyncio.create_task(work))

    async def stop(self) -> None:
        tasks, self._tasks = self._tasks, set()
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    async def drain(self, seconds: float) -> int:
        """Wait until all that is committed has been applied, and give the last entry's number."""
        self.start()
        last = await self._catch_up()
        if waits := [part.commit.settled() for part in self._unsettled.values()]:
            _, unfinished = await asyncio.wait(waits, timeout=seconds)
            if unfinished:
                raise unavailable()
        return last

    async def transact(self, transactions: Sequence[Transaction]) -> list[Outcome]:
        self.start()
        async with self._appending:
            number, (outcomes, commits) = await self._append(transactions)
        results = await asyncio.gather(*(self._apply((number, table)) for table in commits))
        by_table = dict(zip(commits, results, strict=True))
        if all(isinstance(result, _Applied) and not result.skipped for result in results):
            return outcomes
        return [
            _outcome_of(transaction, by_table) if outcome is Status.COMMITTED else outcome
            for transaction, outcome in zip(transactions, outcomes, strict=True)
        ]

    async def _append(self, transactions: Sequence[Transaction]) -> tuple[int, Checked]:
        """Commit those that pass their checks. Gives the entry's number, if there is an entry."""
        is_caught_up = False
        while True:
            last = await self._find_end() if self._last is None else self._last
            checked = self._history.check(transactions)
            if not checked.commits and (is_caught_up or Status.COMMITTED not in checked.outcomes):
                return last, checked
            changes = {name: list(one.changes.values()) for name, one in checked.commits.items()}
            try:
                if changes and await journal_table.append(self._project(), last + 1, changes):
                    break
            except BaseException:
                # If the entry is there after all, it is found as another gateway's would be.
                self._history.withdraw(checked.commits.values())
                raise
            self._history.withdraw(checked.commits.values())
            is_caught_up = await self._read_news(last)
        self._last = last + 1
        for table, commit in checked.commits.items():
            self._unsettled[last + 1, table] = _Unsettled(commit, len(changes), _due(commit))
        return last + 1, checked

    async def _apply(self, part: Part) -> _Applied | HorizonError:
        """Apply a part and settle it. After an error it stays unsettled, and is tried again."""
        if (unsettled := self._unsettled.get(part)) is None:
            return outcome_unknown()
        # Until it is due, nobody else applies it.
        alone_until, unsettled.due = unsettled.due, math.inf
        try:
            project = self._project()
            skipped = await _write(project, part, unsettled.commit)
            earlier = await journal_table.mark(
                project, part, of=unsettled.tables, skipped=bool(skipped)
            )
        except (HorizonError, SetupError):
            return outcome_unknown()
        finally:
            unsettled.due = time.monotonic() + PATIENCE_SECONDS
        self._settle([part])
        if earlier and not earlier["skipped"]:
            return _Applied(set(), surely=False)
        surely = earlier is None and time.monotonic() < alone_until
        if skipped and not (surely and len(unsettled.commit.changes) == unsettled.tables == 1):
            log.warning(
                "Another program changed %d rows of %s, or dropped it, while a transaction wrote "
                "them. They stay as that program left them.",
                *(len(skipped), part[1]),
            )
        return _Applied(skipped, surely)

    def _settle(self, parts: Iterable[Part]) -> None:
        for part in sorted(parts):
            if unsettled := self._unsettled.pop(part, None):
                self._history.settle(unsettled.commit)

    async def _catch_up(self) -> int:
        while True:
            async with self._appending:
                if self._last is None:
                    return await self._find_end()
                if await self._read_news(self._last):
                    return self._last

    async def _read_news(self, last: int) -> bool:
        """Whether all entries are known now."""
        awaited = [part for part, unsettled in self._unsettled.items() if unsettled.due < math.inf]
        news = await journal_table.read_news(self._project(), last, awaited)
        if news.lost:
            await self._find_end()
            return True
        self._learn(news.entries, news.marks, last + len(news.entries))
        return news.complete

    async def _find_end(self) -> int:
        end = await journal_table.find_end(self._project())
        self._settle(list(self._unsettled))
        self._history.lose_track()
        self._learn(end.unfinished, end.marks, end.last)
        return end.last

    def _learn(self, entries: list[Entry], marks: set[Part], last: int) -> None:
        for number, changes in entries:
            for table, some in changes.items():
                commit = Commit(table, foreign=True)
                for change in some:
                    commit.put((table, key_of_change(change)), change)
                self._history.expect(commit)
                self._unsettled[number, table] = _Unsettled(commit, len(changes), _due(commit))
        self._last = last
        self._settle(self._unsettled.keys() & (marks | self._early_marks))
        self._early_marks = {part for part in self._early_marks if part[0] > last}

    async def _look_after(self) -> None:
        """Keep up with other gateways' entries, and apply those that they have left."""
        async with asyncio.TaskGroup() as applying:
            while True:
                with suppress(HorizonError, SetupError):
                    await self._catch_up()
                    for part, unsettled in self._unsettled.items():
                        if unsettled.due < time.monotonic():
                            applying.create_task(self._apply(part))
                await asyncio.sleep(_LOOK_SECONDS)

    async def _follow_marks(self) -> None:
        """Hear of marks as soon as their authors do, so that neither wins every race for a row."""
        while True:
            with suppress(HorizonError, *FAILURES):
                project = self._project()
                with closing(project.connection.cursor(journal_table.new_marks(project))) as feed:
                    while not feed.finished:
                        marks = {(id[0], id[1]) for id in await feed.next_batch()}
                        self._early_marks |= {m for m in marks if m[0] > (self._last or 0)}
                        self._settle(marks)
            await asyncio.sleep(_LOOK_SECONDS)

    async def _trim(self) -> None:
        lasts: deque[int] = deque(maxlen=_TRIMS_WHILE_KEPT)
        floor = 0
        while True:
            await asyncio.sleep(KEPT_SECONDS / _TRIMS_WHILE_KEPT)
            if len(lasts) == _TRIMS_WHILE_KEPT:
                unfinished = (number - 1 for number, _ in self._unsettled)
                if (wanted := min(*lasts, self._last or 0, *unfinished)) > floor:
                    with suppress(HorizonError, SetupError):
                        await journal_table.trim(self._project(), wanted)
                        floor = wanted
            lasts.append(self._last or 0)


def _due(commit: Commit) -> float:
    return time.monotonic() + PATIENCE_SECONDS + _PATIENCE_FOR_EACH_ROW * len(commit.changes)


async def _write(project: Project, part: Part, commit: Commit) -> set[Place]:
    """Make the changes that have not been made yet. Gives the documents that are otherwise."""
    table, changes = commit.collection, commit.changes
    guard = journal_table.is_unapplied(project, part)
    try:
        applied = await writes.commit(project, table, list(changes.values()), guard)
        if all(applied):
            return set()
        rest = {
            place: changes[place] for place, done in zip(changes, applied, strict=True) if not done
        }
        ids = [(change.new or change.old or {})["id"] for change in rest.values()]
        stored = await reads.get(project, table, ids)
    except HorizonError as error:
        if error.code is not Code.NO_COLLECTION:
            raise
        return set(changes)
    return {
        place
        for place, doc in zip(rest, stored, strict=True)
        if not identical(doc, rest[place].new)
    }


def _outcome_of(transaction: Transaction, by_table: dict[str, _Applied | HorizonError]) -> Outcome:
    """For a committed transaction, when something has gone wrong with applying its batch."""
    for place in transaction.changes:
        result = by_table[place[0]]
        if isinstance(result, HorizonError):
            return result
        if place in result.skipped:
            is_untouched = result.surely and len(transaction.changes) == 1
            return Conflict(Check.of_row(place)) if is_untouched else outcome_unknown()
    return Status.COMMITTED
