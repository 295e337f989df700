"""One client's subscription.

Its states:

- *in step* with its view: the client holds just what the view has shown, and the watch keeps
  nothing;
- *catching up*, when it is new, its access has changed, or its reader or validator is slow: a
  `Mirror` says what the client holds, and nobody waits for it;
- *held*, while its gate is worked out: it has a `Mirror` too, and is sent nothing.

Every change of state raises `_moves` or goes through the view's own task, so work that was begun in
an earlier state can tell that it has been overtaken.
"""

import asyncio
from itertools import filterfalse, islice
from typing import NamedTuple

from horizon_py.engine.live.gate import Gate
from horizon_py.engine.live.mirror import Held, Mirror
from horizon_py.engine.live.outlets import ClientOutlet, Outlet
from horizon_py.engine.live.view import View, Views
from horizon_py.engine.live.window import Row
from horizon_py.engine.read.door import Door, Judge, TooSlow
from horizon_py.engine.read.links.gates import behind_gate, has_gate
from horizon_py.engine.state.callers import Caller, OpenWatch
from horizon_py.engine.state.pace import Pace
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import HorizonError
from horizon_py.query.requests import Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc
from horizon_py.rules.judge.access import ReadAccess, Refusal
from horizon_py.rules.model.conditions import NOTHING_READ

_ROWS_AT_ONCE = 256


class Tree(NamedTuple):
    """Where a watch belongs that is one query of a watch with includes."""

    outlet: Outlet
    register: set[OpenWatch]
    pace: Pace


class Watch:
    """Follows its user and the rules from view to view."""

    __slots__ = (
        "_gate",
        "_held",
        "_mirror",
        "_moves",
        "_register",
        "_task",
        "_views",
        "door",
        "outlet",
        "pace",
        "read",
        "sent",
        "slow",
        "view",
    )

    def __init__(
        self,
        views: Views,
        caller: Caller,
        read: Read,
        reply: Reply,
        tree: Tree | None = None,
    ) -> None:
        self._register = tree.register if tree else caller.watches
        """It is in there while it is open."""
        self.outlet = tree.outlet if tree else ClientOutlet(reply)
        self.pace = tree.pace if tree else None
        """The one that it shares with the other queries of its tree."""
        self._gate: Gate | None = None
        self._held = False
        self._views = views
        self.read = read
        self.door = Door(views.guard, caller)
        self.view: View | None = None
        self.slow = False
        """Whether its validator has just proved slow."""
        self.sent: dict[bytes, Doc] | None = None
        """While in step: each row as it was sent, if validators decide its fields."""
        self._mirror: Mirror | None = self._new_mirror([], synced=False)
        self._moves = 0
        self._task: asyncio.Task[None] | None = None

    @property
    def established(self) -> bool:
        """Whether its client has had its first rows. It then waits out an outage of the store."""
        return self._mirror is None or self._mirror.synced or self.outlet.established

    @property
    def in_step(self) -> bool:
        return self._mirror is None

    def authorize(self) -> None:
        """Join the view that the user and the rules now call for, or end with a refusal."""
        old_door, self.door = self.door, Door(self._views.guard, self.door.caller)
        try:
            access = self.door.authorize(self.read)
        except Refusal as refusal:
            return self.refuse(refusal)
        self._register.add(self)
        if self.door.principal is not old_door.principal and access.runs_validators:
            self.hold()
        if self._gate and self._gate.access == access:
            return self._gate.wake(False)
        old_gate, self._gate = self._gate, None
        pinned = Selection.of(self.read).pinned
        if has_gate(access, pinned):
            self._gate = Gate(self._views, self, access, pinned, self.pace)
            self._gate.wake(True)
        else:
            self.enter(behind_gate(access, pinned, NOTHING_READ) if pinned else access)
        return old_gate.close() if old_gate else None

    def hold(self) -> None:
        if not self._held:
            self._held = True
            self._moves += 1
            self.fall_out_of_step().forget_verdicts()
            if self.view:
                self.view.hold(self)

    def enter(self, access: ReadAccess) -> None:
        old_view, view = self.view, self._views.find(self.read, access, self.pace)
        if view is not old_view or self._held:
            self.hold()
            self.view, self._held = view, False
            view.join(self)
            if old_view and old_view is not view:
                old_view.leave(self)

    def close(self) -> None:
        self.stop_catching_up()
        self._register.discard(self)
        gate, view = self._gate, self.view
        self._gate = self.view = self._mirror = None
        if gate:
            gate.close()
        if view:
            view.leave(self)

    def fail(self, error: HorizonError) -> None:
        self.close()
        self.outlet.fail(error)

    def refuse(self, refusal: Refusal) -> None:
        self.fail(self.door.refuse(refusal, self.read))

    def fall_out_of_step(self) -> Mirror:
        """Note what the client holds. From here on, only `catch_up` sends to it."""
        self.stop_catching_up()
        if self._mirror is None:
            shown, sent = self.view.shown if self.view else [], self.sent
            held = [Held(row, sent[row.key] if sent else None) for row in shown]
            self._mirror, self.sent = self._new_mirror(held, synced=True), None
        return self._mirror

    def stop_catching_up(self) -> bool:
        """Whether it was catching up alone."""
        task, self._task = self._task, None
        if task and task is not asyncio.current_task():
            task.cancel()
        return task is not None

    async def catch_up(self, view: View) -> None:
        """Called by the view, which shows nothing new meanwhile, so this must not take long."""
        if self.view is not view or self._held:
            return None
        mirror, moves = self.fall_out_of_step(), self._moves

        def overtaken() -> bool:
            return self.view is not view or self._moves != moves or view.doubtful

        removals, rows = mirror.start(view.shown)
        for removal in removals:
            self.outlet.put(removal)
        self.outlet.flush(more=bool(rows))
        if not view.doubtful and not self.slow:
            fresh = list(islice(filterfalse(mirror.is_judged, rows), _ROWS_AT_ONCE + 1))
            if len(fresh) <= _ROWS_AT_ONCE:
                try:
                    shown = await self._show(self.door.judge_quickly, view, fresh)
                except TooSlow:
                    self.slow = True
                except Refusal as refusal:
                    if not overtaken():
                        self.refuse(refusal)
                else:
                    if not overtaken():
                        rows = rows[self._place(mirror, rows, shown, last=True) :]
                        if not rows:
                            return self._step_in(view, mirror)
        if self.view is not view or self._held:
            return None
        if overtaken():
            return view.join(self)
        self._task = self._views.tasks.start(self._catch_up_alone(view, mirror, rows))
        return None

    def _step_in(self, view: View, mirror: Mirror) -> None:
        if view.access.fields_depend_on_validators:
            self.sent = {held.row.key: held.doc for held in mirror.held()}
        self._mirror = None
        view.admit(self)

    async def _catch_up_alone(self, view: View, mirror: Mirror, rows: list[Row]) -> None:
        """Place `rows` at the reader's pace, then ask the view again. Ends if access changes."""
        done = 0
        try:
            while True:
                some = rows[done : done + _ROWS_AT_ONCE]
                judge = self.door.judge_slowly if self.slow else self.door.judge
                shown = await self._show(judge, view, list(filterfalse(mirror.is_judged, some)))
                await self.outlet.drained()
                last = done + len(some) == len(rows)
                done += self._place(mirror, some, shown, last=last)
                if done == len(rows):
                    break
                await asyncio.sleep(0)
                await view.budget.pace.pause()
        except Refusal as refusal:
            self.refuse(refusal)
            return
        self._task, self.slow = None, False
        view.join(self)

    def _place(
        self, mirror: Mirror, rows: list[Row], shown: dict[bytes, Doc], *, last: bool
    ) -> int:
        """Send rows until the reader is congested, and return how many that was."""
        outlet = self.outlet
        for done, row in enumerate(rows):
            if outlet.congested:
                outlet.flush(more=True)
                return done
            if change := mirror.place(row, shown.get(row.key)):
                outlet.put(change)
        outlet.flush(synced=last and not mirror.synced, more=not last)
        mirror.synced |= last
        return len(rows)

    async def _show(self, judge: Judge, view: View, rows: list[Row]) -> dict[bytes, Doc]:
        found = [(row.doc, row.access) for row in rows]
        docs = await self.door.show(view.access, found, view.budget.pace, judge)
        return {row.key: doc for row, doc in zip(rows, docs, strict=True)}

    def _new_mirror(self, held: list[Held], *, synced: bool) -> Mirror:
        return Mirror(held, offsets=self.read.offsets, synced=synced)
