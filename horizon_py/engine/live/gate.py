"""The live answer to what a watch's rules ask about its user and its query's fixed values."""

import asyncio
import logging
from typing import Protocol

from horizon_py.engine.live.view import RETRY_SECONDS, WHOLENESS_SECONDS, Views
from horizon_py.engine.live.wholeness import commits_under_way, related_collections
from horizon_py.engine.read.links.gates import behind_gate
from horizon_py.engine.read.links.reach import Links, Values
from horizon_py.engine.read.links.related import Following, Related
from horizon_py.engine.read.links.relation import Entry
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.pace import Pace
from horizon_py.errors import HorizonError, internal_error, unavailable
from horizon_py.query.values import Json, Path
from horizon_py.rules.judge.access import ReadAccess, Refusal
from horizon_py.rules.model.conditions import Facts

log = logging.getLogger(__name__)


class Gated(Protocol):
    @property
    def established(self) -> bool: ...

    def hold(self) -> None:
        """Be sent nothing until the next `enter`."""

    def enter(self, access: ReadAccess) -> None: ...

    def fail(self, error: HorizonError) -> None: ...

    def refuse(self, refusal: Refusal) -> None: ...


class Gate:
    """At rest, or with one task working out the access.

    Its watch is held in the very call that brings a change which could take something away. That
    comes before the change is acknowledged, so no later row passes.
    """

    __slots__ = (
        "_budget",
        "_entry",
        "_lost",
        "_pinned",
        "_related",
        "_task",
        "_views",
        "_watch",
        "access",
    )

    def __init__(
        self,
        views: Views,
        watch: Gated,
        access: ReadAccess,
        pinned: dict[Path, Json],
        pace: Pace | None,
    ) -> None:
        self._views = views
        self._budget = Budget(views.finder.limits, pace)
        self._watch = watch
        self._pinned = pinned
        self._related: Related | None = None
        self._entry: Entry | None = None
        self._lost = True
        self._task: asyncio.Task[None] | None = None
        self.access = access
        views.gates.add(self)

    def wake(self, risky: bool) -> None:
        if risky:
            self._watch.hold()
        if self._task is None:
            self._task = self._views.tasks.start(self._work())

    def _heard(self, risky: bool) -> None:
        """A gain holds the watch too, lest it be shown the rest of that transaction first."""
        self.wake(True)

    def doubt(self) -> None:
        self._lost = True
        self.wake(True)

    def close(self) -> None:
        self._views.gates.discard(self)
        if self._task is not None and self._task is not asyncio.current_task():
            self._task.cancel()
        if self._related is not None:
            self._related.close()
        self._related = self._entry = None

    def revisit(self, entry: Entry) -> None:
        """Nothing to note: whatever stirs the relations has the whole gate worked out again."""

    def relinked(self, links: Links, key: bytes, values: Values, present: bool) -> None:
        """No list drives a gate."""

    async def _work(self) -> None:
        try:
            while (access := await self._attempt()) is None:
                pass
        except Refusal as refusal:
            self._watch.refuse(refusal)
        except HorizonError as error:
            self._watch.fail(error)
        except Exception:
            log.exception("The gate of a watch failed")
            self._watch.fail(internal_error())
        else:
            self._task = None
            self._watch.enter(access)

    async def _attempt(self) -> ReadAccess | None:
        await self._budget.pace.pause()
        self._budget.renew()
        current = self._views.guard.catalog.current
        if not current.is_set():
            if not self._watch.established:
                raise unavailable()
            await current.wait()
        old = None
        if self._lost or self._related is None or self._entry is None:
            following = Following(self._views.feeds, self._heard, self.doubt)
            old, self._related = (
                self._related,
                self._views.finder.related(None, following, self._budget),
            )
            self._entry, self._lost = Entry(self, b"", {}), False
        related, entry, activity = self._related, self._entry, self._related.activity

        def judge(access: ReadAccess, _: Facts) -> ReadAccess:
            evidence = related.evidence()
            access = behind_gate(access, self._pinned, evidence)
            related.record(entry, evidence)
            return access

        try:
            (access,) = await related.evaluate(judge, [self.access])
        except HorizonError as error:
            if not (error.retry and self._watch.established):
                raise
            self.doubt()
            await asyncio.sleep(RETRY_SECONDS)
            return None
        finally:
            if old is not None:
                old.close()
        related.tidy()
        if related.activity != activity:  # It may have read a commit that no view has heard of.
            history = self._views.finder.documents.store.history
            collections = related_collections(self.access)
            if await commits_under_way(history, collections, WHOLENESS_SECONDS):
                return None
        return None if self._lost else access
