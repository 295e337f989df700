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

Others hear of a mark before a majority of the replicas has it, so a failover can lose one that they
have acted on. The part would be applied again, and bring back a row that has been removed since. So
such a mark is *confirmed*, by writing it again, before any of its rows is removed or made anew.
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
from horizon_py.store.history import Commit, History
from horizon_py.store.rethinkdb import journal_table, reads, writes
from horizon_py.store.rethinkdb.journal_line import Line
from horizon_py.store.rethinkdb.journal_table import Entry, Notices, Part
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
_LOSSES_BEFORE_THE_LINE = 2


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
        self._unconfirmed: dict[Part, _Unsettled] = {}
        """The parts that were settled by a mark which this gateway has only heard of."""
        self._line = Line(project)
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self) -> None:
        """From now on, finish what others leave. Calling it again does nothing."""
        if not self._tasks:
            for work in (self._look_after(), self._follow_notices(), self._trim()):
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
        for part in self._unsettled.values():
            if part.due < math.inf:  # Somebody is waiting, so a large part gets no extra time.
                part.due = min(part.due, time.monotonic() + PATIENCE_SECONDS)
        if waits := [part.commit.settled() for part in self._unsettled.values()]:
            _, unfinished = await asyncio.wait(waits, timeout=seconds)
            if unfinished:
                raise unavailable()
        return last

    async def transact(self, transactions: Sequence[Transaction]) -> list[Outcome]:
        self.start()
        async with self._appending:
            # Nobody else applies an entry that is younger than this.
            alone_until = time.monotonic() + PATIENCE_SECONDS
            try:
                outcomes, parts = await self._append(transactions)
            finally:
                await self._line.leave()
        results = await asyncio.gather(*(self._apply(*one, alone_until) for one in parts.items()))
        by_table = {table: result for (_, table), result in zip(parts, results, strict=True)}
        if all(isinstance(result, _Applied) and not result.skipped for result in results):
            return outcomes
        return [
            _outcome_of(transaction, by_table) if outcome is Status.COMMITTED else outcome
            for transaction, outcome in zip(transactions, outcomes, strict=True)
        ]

    async def _append(
        self, transactions: Sequence[Transaction]
    ) -> tuple[list[Outcome], dict[Part, _Unsettled]]:
        """Commit those that pass their checks. Gives the parts of their entry, if they have one."""
        is_caught_up, losses = False, 0
        while True:
            last = await self._find_end() if self._last is None else self._last
            outcomes, commits = self._history.check(transactions)
            if not commits and (is_caught_up or Status.COMMITTED not in outcomes):
                return outcomes, {}
            must_wait = bool(commits) and self._line.must_join
            try:
                if commits and not must_wait:
                    if await self._try_number(last + 1, commits):
                        break
                    losses += 1
                    must_wait = losses >= _LOSSES_BEFORE_THE_LINE
            except BaseException:
                # If the entry is there after all, it is found as another gateway's would be.
                self._history.withdraw(commits.values())
                raise
            self._history.withdraw(commits.values())
            if must_wait:
                await self._line.wait_for_turn(last)
            is_caught_up = await self._read_news(last)
        self._last = last + 1
        parts = {
            (last + 1, table): _Unsettled(commit, len(commits), _due(commit))
            for table, commit in commits.items()
        }
        self._unsettled |= parts
        return outcomes, parts

    async def _try_number(self, number: int, commits: dict[str, Commit]) -> bool:
        if self._could_be_undone(commits):
            await self._confirm_marks()
        changes = {table: list(commit.changes.values()) for table, commit in commits.items()}
        return await journal_table.append(self._project(), number, changes)

    def _could_be_undone(self, commits: dict[str, Commit]) -> bool:
        """Whether they remove or make a row of a part whose mark may yet be lost."""
        return any(
            None in commit.changes[place]
            for (_, table), part in self._unconfirmed.items()
            if (commit := commits.get(table))
            for place in commit.changes.keys() & part.commit.changes.keys()
        )

    async def _confirm_marks(self) -> None:
        if marks := {part: heard.tables for part, heard in self._unconfirmed.items()}:
            await journal_table.confirm_marks(self._project(), marks)
            for part in marks:
                self._unconfirmed.pop(part, None)

    async def _apply(
        self, part: Part, unsettled: _Unsettled, alone_until: float = 0
    ) -> _Applied | HorizonError:
        """Apply a part and settle it. After an error it stays unsettled, and is tried again."""
        unsettled.due = math.inf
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
        self._unconfirmed.pop(part, None)
        if earlier and not earlier["skipped"]:
            return _Applied(set(), surely=False)
        surely = earlier is None and time.monotonic() < alone_until
        is_run_again = surely and len(unsettled.commit.changes) == unsettled.tables == 1
        if skipped and not (earlier or is_run_again):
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

    def _hear_marks(self, marks: set[Part]) -> None:
        parts = self._unsettled.keys() & marks
        self._unconfirmed |= {part: self._unsettled[part] for part in parts}
        self._settle(parts)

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
        self._hear_marks(marks | self._early_marks)
        self._early_marks = {part for part in self._early_marks if part[0] > last}

    async def _look_after(self) -> None:
        """Keep up with other gateways' entries, and apply those that they have left."""
        async with asyncio.TaskGroup() as applying:
            while True:
                with suppress(HorizonError, SetupError):
                    await self._catch_up()
                    for part, unsettled in self._unsettled.items():
                        if unsettled.due < time.monotonic():
                            applying.create_task(self._apply(part, unsettled))
                    await self._confirm_marks()
                await asyncio.sleep(_LOOK_SECONDS)

    async def _follow_notices(self) -> None:
        """Hear of marks as soon as their authors do, so that neither wins every race for a row."""
        while True:
            with suppress(HorizonError, *FAILURES):
                project = self._project()
                with closing(project.connection.cursor(journal_table.notices(project))) as feed:
                    while not feed.finished:
                        marks, tickets = Notices.of(await feed.next_batch())
                        self._early_marks |= {m for m in marks if m[0] > (self._last or 0)}
                        self._hear_marks(marks)
                        for ticket, is_held in tickets.items():
                            self._line.hear(ticket, is_held=is_held)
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
