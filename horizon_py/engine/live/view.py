"""A view: live rows, shared by all watches of the same query under the same access.

At most one task works on a view, and only while there is work. Each of its watches is

- *in step*: its client holds just `shown`, and is sent each event;
- *joining*: it catches up between two steps, and only while the rows are not in doubt;
- or neither: it is catching up alone, or is held at its gate, and will join again.
"""

import asyncio
import copy
import logging
import time
from collections.abc import Hashable
from typing import Final, Protocol

from horizon_py.engine.live.broadcast import Broadcast, by_frame
from horizon_py.engine.live.live_rows import Cost, LiveRows, Step
from horizon_py.engine.live.outlets import Outlet
from horizon_py.engine.live.window import Event, Row
from horizon_py.engine.read.door import Door, Verdicts
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.feeds import Feeds
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.pace import Pace
from horizon_py.engine.state.tasks import Tasks
from horizon_py.errors import HorizonError, internal_error, unavailable
from horizon_py.query.requests import Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc
from horizon_py.rules.judge.access import ReadAccess, Refusal

log = logging.getLogger(__name__)

RETRY_SECONDS: Final = 0.25

WHOLENESS_SECONDS: Final = 1.0
"""If transactions keep overtaking a view's reads for this long, it shows its rows as they are."""

_CROWD = 200
_REST_SHARE = 0.5
_LONGEST_REST = 0.02


class Watcher(Protocol):
    """A watch, as its view sees it."""

    door: Door
    outlet: Outlet
    slow: bool
    sent: dict[bytes, Doc] | None

    @property
    def established(self) -> bool: ...

    def fall_out_of_step(self) -> object: ...

    def stop_catching_up(self) -> bool: ...

    async def catch_up(self, view: "View") -> None: ...

    def fail(self, error: HorizonError) -> None: ...

    def refuse(self, refusal: Refusal) -> None: ...


class Doubter(Protocol):
    def doubt(self) -> None:
        """Send nothing more until all has been read again."""


class View:
    """Shows the steps of its rows to the watches in step, and lets the others catch up."""

    __slots__ = (
        "_in_step",
        "_joining",
        "_key",
        "_loaded",
        "_offsets",
        "_rows",
        "_spent",
        "_task",
        "_unfinished",
        "_views",
        "_watches",
        "access",
        "budget",
        "shown",
    )

    def __init__(
        self,
        views: "Views",
        key: Hashable,
        read: Read,
        selection: Selection,
        access: ReadAccess,
        pace: Pace | None,
    ) -> None:
        self._views = views
        self._key = key
        self._offsets = read.offsets
        self.access = access
        self.budget = Budget(views.finder.limits, pace)
        self._rows = LiveRows(
            views.finder,
            views.feeds,
            views.guard.sandbox,
            self.budget,
            selection,
            access,
            read.aggregate,
            self._wake,
        )
        self._loaded = False
        self._spent = 0.0
        self._unfinished = False
        """Whether some watches in step may be waiting for a frame without `more`."""
        self._task: asyncio.Task[None] | None = None
        self._watches: dict[Watcher, bool] = {}
        """For each, whether it is in step."""
        self._in_step = 0
        self._joining: dict[Watcher, None] = {}
        self.shown: list[Row] = []
        """The rows that the watches in step hold."""

    @property
    def doubtful(self) -> bool:
        return self._rows.doubtful

    @property
    def cost(self) -> Cost:
        return self._rows.cost

    def advice(self) -> str:
        return self._rows.advice()

    def join(self, watch: Watcher) -> None:
        """For a watch that is out of step, to catch up at the next chance."""
        self._set_in_step(watch, False)
        self._joining[watch] = None
        self._wake()

    def admit(self, watch: Watcher) -> None:
        """For a watch that has just caught up."""
        self._joining.pop(watch, None)
        self._set_in_step(watch, True)

    def hold(self, watch: Watcher) -> None:
        """For a watch that is out of step, to be left alone until it joins again."""
        self._joining.pop(watch, None)
        self._set_in_step(watch, False)

    def leave(self, watch: Watcher) -> None:
        self.hold(watch)
        del self._watches[watch]
        if not self._watches:
            self._views.forget(self._key)
            self._rows.close()
            if self._task and self._task is not asyncio.current_task():
                self._task.cancel()

    def doubt(self) -> None:
        self._rows.missed()

    def _set_in_step(self, watch: Watcher, in_step: bool) -> None:
        self._in_step += in_step - self._watches.get(watch, False)
        self._watches[watch] = in_step

    def _stepping(self) -> list[Watcher]:
        if self._in_step == len(self._watches):
            return list(self._watches)
        return [watch for watch, in_step in self._watches.items() if in_step]

    def _wake(self) -> None:
        if self._rows.doubtful and self._in_step + len(self._joining) < len(self._watches):
            for watch in self._watches:
                if watch.stop_catching_up():
                    self._joining[watch] = None
        if self._task is None and self._watches:
            self._task = self._views.tasks.start(self._work())

    async def _work(self) -> None:
        rows = self._rows
        try:
            while self._watches and (self._joining or rows.has_work):
                try:
                    if self.budget.pace.shared:
                        await self.budget.pace.pause()
                    await self._step()
                    await self._rest()
                except HorizonError as error:
                    if not error.retry:
                        raise
                    self.doubt()
                    self._fail_new_watches(error)
                    await asyncio.sleep(RETRY_SECONDS if self._watches else 0)
        except Refusal as refusal:
            for watch in list(self._watches):
                watch.refuse(refusal)
        except Exception as error:
            if not isinstance(error, HorizonError):
                log.exception("A view of %s failed", rows.selection.collection)
            for watch in list(self._watches):
                watch.fail(error if isinstance(error, HorizonError) else internal_error())
        finally:
            self._task = None
            if not self._joining:
                self._joining.clear()  # An emptied dict keeps its table, and views are many.
            if not self._watches:
                rows.close()

    async def _rest(self) -> None:
        """A view that has kept the loop busy lets changes gather, to send several in one frame."""
        spent, self._spent = self._spent, 0.0
        if self._in_step >= _CROWD and not self._joining and not self._rows.doubtful:
            await asyncio.sleep(min(spent * _REST_SHARE, _LONGEST_REST))

    def _fail_new_watches(self, error: HorizonError) -> None:
        """An open watch waits for the store to come back. A new one is told, as a fetch is."""
        for watch in [watch for watch in self._watches if not watch.established]:
            watch.fail(error)

    async def _step(self) -> None:
        rows = self._rows
        # A joiner must see all that had changed when it asked, but need wait for nothing later.
        joining = list(self._joining)
        if rows.outdated:
            await self._reload()
            await rows.wholeness.wait(WHOLENESS_SECONDS)
            joining = list(self._joining)
        rows.mark()
        deadline = None
        while self._watches and not rows.outdated:
            step = await rows.advance() if rows.has_work else Step([])
            at_mark = rows.overdue <= 0 and not rows.doubtful
            whole = rows.is_whole()
            if at_mark and not whole:
                deadline = deadline or time.monotonic() + WHOLENESS_SECONDS
                whole = time.monotonic() > deadline
            await self._show_step(step, more=not whole)
            if at_mark and whole and not rows.doubtful:
                break
            await self.budget.pace.pause()
            if at_mark:
                await rows.wholeness.wait(WHOLENESS_SECONDS)
                rows.mark()
        if not (joining and self._watches) or rows.outdated or rows.doubtful:
            return
        joining = [watch for watch in joining if self._joining.pop(watch, False) is None]
        if len(joining) == 1 or not self.access.runs_validators:
            for watch in joining:
                await watch.catch_up(self)
        elif joining:
            await asyncio.gather(*(watch.catch_up(self) for watch in joining))

    async def _reload(self) -> None:
        current = self._views.guard.catalog.current
        if not current.is_set():
            self._fail_new_watches(unavailable())
            if not self._watches:
                return
            await current.wait()
        if not self._loaded:
            await self._views.finder.source.ensure(self._rows.selection, self.access.wanted)
        await self._rows.load()
        self._loaded = True
        self._start_over()

    def _start_over(self) -> None:
        """Have every watch that is not held catch up with the rows as they are now."""
        for watch, in_step in self._watches.items():
            if in_step or watch.stop_catching_up():
                watch.fall_out_of_step()
                self._watches[watch] = False
                self._joining[watch] = None
        self._in_step = 0
        self.shown = self._rows.holder.visible()

    async def _show_step(self, step: Step, *, more: bool) -> None:
        """With `more`, the rows may be in the middle of a transaction."""
        if step.events:
            began = time.perf_counter()
            runs = by_frame(step.events) if len(step.events) > 1 else [(step.events, False)]
            for events, has_next in runs:
                self._unfinished |= more or has_next
                if not await self._show(events, revised=step.revised, more=more or has_next):
                    return self._start_over()
                if has_next:
                    await self.budget.pace.pause()
            self._spent += time.perf_counter() - began
        if self._unfinished and not more:
            # For those to whom the last events made no difference.
            self._unfinished = False
            for watch in self._stepping():
                watch.outlet.flush()
        return None

    async def _show(self, events: list[Event], *, revised: bool, more: bool) -> bool:
        """False if they were not sent, since the rows have come into doubt."""
        broadcast = Broadcast(events, self.access, offsets=self._offsets, revised=revised)
        alike: dict[Verdicts, list[Watcher]] = {(): self._stepping()}
        if broadcast.crowd.needs_verdicts:
            alike = await self._judge(broadcast, alike[()])
        if self._rows.doubtful:
            return False
        for verdicts, watches in alike.items():
            try:
                shown = broadcast.show(verdicts)
            except Refusal as refusal:
                for watch in watches:
                    watch.refuse(refusal)
                continue
            if batch := broadcast.batch(shown, more=more):
                for watch in watches:
                    if not watch.outlet.offer(batch):
                        watch.fall_out_of_step()
                        self.join(watch)
            if self.access.fields_depend_on_validators:
                for watch in watches:
                    if watch.sent is not None:
                        broadcast.note(watch.sent, shown)
        # Last, since a watch that fell out of step above holds the rows as they were.
        for _, new, old_offset, new_offset in events:
            if old_offset is not None:
                del self.shown[old_offset]
            if new and new_offset is not None:
                self.shown.insert(new_offset, new)
        return True

    async def _judge(
        self, broadcast: Broadcast, watches: list[Watcher]
    ) -> dict[Verdicts, list[Watcher]]:
        alike: dict[Verdicts, list[Watcher]] = {}
        if not watches:
            return alike
        doors = [watch.door for watch in watches]
        results = await broadcast.crowd.judge(self._views.guard.sandbox, doors)
        for watch, verdicts in zip(watches, results, strict=True):
            if not self._watches.get(watch):
                continue
            if None in verdicts:
                watch.slow = True
                watch.fall_out_of_step()
                self.join(watch)
            else:
                alike.setdefault(verdicts, []).append(watch)
        return alike


class Views:
    """All the views of a gateway, and the parts of the engine that they work with."""

    def __init__(self, finder: Finder, guard: Guard, feeds: Feeds, tasks: Tasks) -> None:
        self.finder = finder
        self.guard = guard
        self.feeds = feeds
        self.tasks = tasks
        self.gates: set[Doubter] = set()
        self._by_key: dict[Hashable, View] = {}

    def __len__(self) -> int:
        return len(self._by_key)

    def under(self, guard: Guard) -> "Views":
        """The same views and gates, for watches that another guard judges."""
        other = copy.copy(self)
        other.guard = guard
        return other

    def find(self, read: Read, access: ReadAccess, pace: Pace | None) -> View:
        """The view for this read. A new one starts when a watch joins it.

        The views of one watch's includes work at one `pace`, until somebody else needs them too.
        """
        selection = Selection.of(read)
        key = (selection.identity(), access, read.offsets, read.aggregate)
        view = self._by_key.get(key)
        if view is None:
            view = self._by_key[key] = View(self, key, read, selection, access, pace)
        elif view.budget.pace is not pace and view.budget.pace.shared:
            view.budget.pace = Pace()
        return view

    def forget(self, key: Hashable) -> None:
        del self._by_key[key]

    def doubt_all(self) -> None:
        for doubter in (*self.gates, *self._by_key.values()):
            doubter.doubt()
