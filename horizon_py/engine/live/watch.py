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
from collections.abc import Awaitable, Sequence

from horizon_py.engine.live.gate import Gate
from horizon_py.engine.live.mirror import Held, Mirror
from horizon_py.engine.live.view import View, Views
from horizon_py.engine.live.window import Row
from horizon_py.engine.read.links.gates import behind_gate, has_gate
from horizon_py.engine.read.verdicts import Judge, visible_fields
from horizon_py.engine.state.callers import Caller, OpenWatch
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import HorizonError
from horizon_py.protocol import frames
from horizon_py.query.requests import Read
from horizon_py.query.selection import Selection
from horizon_py.rules.judge.access import ReadAccess
from horizon_py.rules.judge.reads import Refusal, authorize_read
from horizon_py.rules.model.conditions import NOTHING_READ
from horizon_py.rules.model.masks import Mask
from horizon_py.rules.model.validator import Validator

_ROWS_AT_ONCE = 256
_FRAME_BYTES = 256 * 1024


class _Undecided(Exception):
    """A validator is too slow for the view to wait for."""


class Watch:
    """Follows its user and the rules from view to view."""

    __slots__ = (
        "_caller",
        "_gate",
        "_held",
        "_mirror",
        "_moves",
        "_register",
        "_task",
        "_views",
        "fields",
        "principal",
        "read",
        "reply",
        "slow",
        "view",
    )

    def __init__(
        self,
        views: Views,
        caller: Caller,
        read: Read,
        reply: Reply,
        register: set[OpenWatch] | None = None,
    ) -> None:
        """It is in the `register` while it is open. That is the caller's own, unless given."""
        self._register = caller.watches if register is None else register
        self._gate: Gate | None = None
        self._held = False
        self._views = views
        self._caller = caller
        self.read = read
        self.reply = reply
        self.principal = caller.principal
        self.view: View | None = None
        self.slow = False
        """Whether its validator has just proved slow."""
        self.fields: dict[bytes, Mask] | None = None
        """While in step: the fields sent of each row, if validators decide those."""
        self._mirror: Mirror | None = self._new_mirror([], synced=False)
        self._moves = 0
        self._task: asyncio.Task[None] | None = None

    @property
    def synced(self) -> bool:
        return self._mirror is None or self._mirror.synced

    @property
    def in_step(self) -> bool:
        return self._mirror is None

    def authorize(self) -> None:
        """Join the view that the user and the rules now call for, or end with a refusal."""
        principal, old_principal = self._caller.principal, self.principal
        self.principal = principal
        try:
            access = authorize_read(self._views.guard.ruleset, principal, self.read)
        except Refusal as refusal:
            return self.refuse(refusal)
        self._register.add(self)
        if principal is not old_principal and access.runs_validators:
            self.hold()
        if self._gate and self._gate.access == access:
            return self._gate.wake(False)
        old_gate, self._gate = self._gate, None
        pinned = Selection.of(self.read).pinned
        if has_gate(access, pinned):
            self._gate = Gate(self._views, self, access, pinned)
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
        old_view, view = self.view, self._views.find(self.read, access)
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
        self.reply.fail(error)

    def refuse(self, refusal: Refusal) -> None:
        self.fail(self._views.guard.refuse(refusal, self.principal, self.read))

    def fall_out_of_step(self) -> Mirror:
        """Note what the client holds. From here on, only `catch_up` sends to it."""
        self.stop_catching_up()
        if self._mirror is None:
            shown, fields = self.view.shown if self.view else [], self.fields
            held = [Held(r, fields[r.key] if fields else r.access.widest()) for r in shown]
            self._mirror, self.fields = self._new_mirror(held, synced=True), None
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
            return
        mirror, moves = self.fall_out_of_step(), self._moves

        def overtaken() -> bool:
            return self.view is not view or self._moves != moves or view.doubtful

        self._send(mirror.start(view.shown))
        if not view.doubtful and not self.slow:
            fresh = [row for row in view.shown if mirror.verdict(row) is None]
            if len(fresh) <= _ROWS_AT_ONCE:
                try:
                    verdicts = await self._judge_rows(self._judge_quickly, view, fresh)
                except _Undecided:
                    self.slow = True
                except Refusal as refusal:
                    if not overtaken():
                        self.refuse(refusal)
                else:
                    if not overtaken() and self._finish(view, mirror, verdicts):
                        return
        if self.view is not view or self._held:
            return
        if overtaken():
            view.join(self)
        else:
            work = self._catch_up_alone(view, mirror, list(view.shown))
            self._task = self._views.tasks.start(work)

    def _finish(self, view: View, mirror: Mirror, verdicts: dict[bytes, Mask]) -> bool:
        if self._place(mirror, view.shown, verdicts, last=True) < len(view.shown):
            return False
        if view.access.fields_depend_on_validators:
            self.fields = {held.row.key: held.fields for held in mirror.held()}
        self._mirror = None
        view.admit(self)
        return True

    async def _catch_up_alone(self, view: View, mirror: Mirror, rows: list[Row]) -> None:
        """Send `rows` at the reader's pace, then ask the view again. Ends if access changes."""
        mirror.start(rows)
        done = 0
        try:
            while True:
                some = rows[done : done + _ROWS_AT_ONCE]
                fresh = [row for row in some if mirror.verdict(row) is None]
                verdicts = await self._judge_rows(self._judge_patiently, view, fresh)
                await self.reply.drained()
                last = done + len(some) == len(rows)
                done += self._place(mirror, some, verdicts, last=last)
                if done == len(rows):
                    break
                await asyncio.sleep(0)
        except Refusal as refusal:
            self.refuse(refusal)
            return
        self._task, self.slow = None, False
        view.join(self)

    def _place(
        self,
        mirror: Mirror,
        rows: list[Row],
        verdicts: dict[bytes, Mask],
        *,
        last: bool,
    ) -> int:
        """Send rows until the reader is congested, and return how many that was."""
        changes: list[bytes] = []
        size = 0
        for done, row in enumerate(rows):
            if size >= _FRAME_BYTES:
                self._send(changes)
                changes, size = [], 0
            if not changes and self.reply.congested:
                return done
            if change := mirror.place(row, mirror.verdict(row) or verdicts[row.key]):
                changes.append(change)
                size += len(change)
        if last and not mirror.synced:
            mirror.synced = True
            self.reply.send(frames.changes(changes, synced=True))
        else:
            self._send(changes)
        return len(rows)

    def _send(self, changes: list[bytes]) -> None:
        if changes:
            self.reply.send(frames.changes(changes))

    async def _judge_rows(self, judge: Judge, view: View, rows: list[Row]) -> dict[bytes, Mask]:
        found = [(row.doc, row.access) for row in rows]
        masks = await visible_fields(judge, view.access.checks, found)
        return {row.key: mask for row, mask in zip(rows, masks, strict=True)}

    async def _judge_quickly(self, validator: Validator, calls: Sequence[bytes]) -> str:
        (verdicts,) = await self._views.guard.sandbox.sweep(
            validator, [self.principal.context], calls
        )
        if verdicts is None:
            raise _Undecided
        return verdicts

    def _judge_patiently(self, validator: Validator, calls: Sequence[bytes]) -> Awaitable[str]:
        context, owner = self.principal.context, self._caller.owner
        return self._views.guard.sandbox.judge(validator, context, calls, owner, slow=self.slow)

    def _new_mirror(self, held: list[Held], *, synced: bool) -> Mirror:
        return Mirror(held, offsets=self.read.offsets, synced=synced)
