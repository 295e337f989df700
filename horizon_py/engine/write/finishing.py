"""Finishes the cascades that were too large for one transaction, and those that a kill cut short.

Each step is a transaction, so any number of gateways can work on one cascade. All but one of them
merely waste their time.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing, closing

from msgspec.structs import replace

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.turns import Contender
from horizon_py.engine.write.commit import Standing, submission_of
from horizon_py.engine.write.constrain import end_logins
from horizon_py.engine.write.constraints.cascades import Allowance, Cascade
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.constraints.unfinished import ALL_CASCADES, JOBS
from horizon_py.engine.write.trusted import trusted_caller
from horizon_py.engine.write.upgrade import is_prepared, prepare_store
from horizon_py.engine.write.work import Cause, Work
from horizon_py.errors import HorizonError, SetupError, unavailable
from horizon_py.query.keys import id_key
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import Metadata
from horizon_py.store.transactions import Change, Conflict

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
_WAIT_SECONDS = 5
_STEP_SECONDS = 30
_ROWS_A_STEP = 1000
_BYTES_A_STEP = 1024 * 1024
_RECORDS_A_STEP = 256


class Finisher:
    def __init__(
        self,
        finder: Finder,
        guard: Guard,
        links: Callable[[], Links],
        on_commit: Callable[[Work], None],
    ) -> None:
        self._finder = finder
        self._guard = guard
        self._links = links
        self._on_commit = on_commit
        self._prepared: Metadata | None = None
        self._preparing = asyncio.Lock()
        self._obstacle: str | None = None
        """Why preparing last failed. It is tried each second, and logged once."""
        self._looking: asyncio.Task[None] | None = None
        self._running: dict[Work, asyncio.Task[bool]] = {}
        """By the work that began each cascade."""

    @property
    def must_prepare(self) -> bool:
        """Whether the store lacks what its constraints need, as one of version 0.2.0 does."""
        metadata = self._finder.catalog.metadata
        if metadata is not self._prepared and is_prepared(metadata, self._links()):
            self._prepared = metadata
        return metadata is not self._prepared

    async def prepare(self) -> None:
        async with self._preparing:
            if self.must_prepare:
                try:
                    await prepare_store(self._finder.documents.store, self._links())
                except SetupError as error:
                    if self._obstacle != str(error):
                        self._obstacle = str(error)
                        advice = "Or run `hz schema apply` as a user who has the grants."
                        log.error("Cannot make the store ready for writes: %s %s", error, advice)
                    raise unavailable() from None
                await self._finder.catalog.refresh()

    def start(self) -> None:
        """From now on, finish what other processes have left. Calling it again does nothing."""
        self._looking = self._looking or self._finder.documents.tasks.start(self._look())

    def take_up(self, work: Work) -> None:
        """Carry on with the cascades that a committed transaction has left unfinished."""
        if records := _records_in(work):
            cause = work.causes[JOBS, id_key(records[0]["id"])]
            task = self._finder.documents.tasks.start(self._carry_on(records, cause))
            self._running[work] = task
            task.add_done_callback(lambda _: self._running.pop(work))

    async def wait_a_while(self, works: Sequence[Work]) -> None:
        """Until the cascades of these transactions have ended, if that is soon."""
        if tasks := [self._running[work] for work in works if work in self._running]:
            await asyncio.wait(tasks, timeout=_WAIT_SECONDS)

    async def _look(self) -> None:
        catalog, documents = self._finder.catalog, self._finder.documents
        while True:
            await catalog.current.wait()
            try:
                if self.must_prepare:
                    await self.prepare()
                if JOBS in catalog.metadata.internal and not self._running:
                    scan = replace(ALL_CASCADES, limit=_RECORDS_A_STEP)
                    async with aclosing(documents.scan(JOBS, scan)) as pages:
                        due = [row async for page in pages for row in page if _is_due(row)]
                    due = [row for row in due if row["collection"] in catalog.metadata.collections]
                    if due and await self._carry_on(due, Cause(trusted_caller())):
                        continue
            except HorizonError as error:
                log.debug("Cannot look for unfinished cascades: %s", error.message)
            await asyncio.sleep(_LOOK_SECONDS)

    async def _carry_on(self, records: list[Doc], cause: Cause) -> bool:
        """Whether they have all been finished."""
        try:
            while records:
                records[-_RECORDS_A_STEP:] = await self._step(records[-_RECORDS_A_STEP:], cause)
        except HorizonError as error:
            log.warning("A cascade was cut short, and will be taken up again: %s", error.message)
        return not records

    async def _step(self, records: list[Doc], cause: Cause) -> list[Doc]:
        """One transaction's worth. Gives the records that take the place of these."""
        committer = self._finder.documents.committer
        with closing(Contender(committer.turns, None, _STEP_SECONDS)) as contender:
            while True:
                standing = Standing.of(self._guard, trusted_caller())
                work = await self._next_part(records, cause)
                left = _records_in(work)
                await end_logins(self._finder, [work])
                work.drop_empty_changes()
                submission = submission_of(standing, [work], contender.began, self._committed)
                (outcome,) = await committer.submit(*submission)
                if isinstance(outcome, HorizonError):
                    raise outcome
                if not isinstance(outcome, Conflict):
                    return left
                await contender.lost(outcome)

    def _committed(self, work: Work) -> None:
        work.cascade_rows = 0  # The loop that made this step also makes the next.
        self._on_commit(work)

    async def _next_part(self, records: list[Doc], cause: Cause) -> Work:
        documents, known = self._finder.documents, self._finder.catalog.metadata.collections
        work = Work(documents.store.history.now)
        removed: dict[str, list[Json]] = {}
        ids = [record["id"] for record in records]
        for id, record in zip(ids, await documents.get_each(JOBS, ids), strict=True):
            work.rows_read.add(place := (JOBS, id_key(id)))
            if record and record["collection"] in known:  # If not, see `renames.py`.
                work.change(place, Change(record, None), cause)
                removed.setdefault(record["collection"], []).append(record["row"])
        for collection, some in removed.items():
            # Another program may have made the row again, and its children are then its own.
            rows = await documents.get_each(collection, some)
            work.rows_read.update((collection, id_key(id)) for id in some)
            some[:] = [id for id, row in zip(some, rows, strict=True) if row is None]
        cascade = Cascade(self._finder, self._links(), work, cause)
        await cascade.follow(removed, Allowance(_ROWS_A_STEP, _BYTES_A_STEP))
        return work


def _records_in(work: Work) -> list[Doc]:
    return [change.new for place, change in work.changes.items() if place[0] == JOBS and change.new]


def _is_due(record: Doc) -> bool:
    """One that is due far ahead was written by a wrong clock."""
    return not 0 < record["due"] - time.time() < _STEP_SECONDS
