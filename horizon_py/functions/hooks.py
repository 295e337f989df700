"""A project's hooks, in the form that the write path calls."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, closing
from contextvars import Context
from functools import partial
from typing import Any, TypeAlias

from horizon_py.api.values import from_wire
from horizon_py.engine.engine import Engine
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.hooks import Hooks
from horizon_py.engine.write.transaction import OpenTransaction
from horizon_py.errors import Code, HorizonError, internal_error
from horizon_py.functions.project import Project, name_of
from horizon_py.functions.running import Run, wire_result
from horizon_py.query.values import Doc, is_object

log = logging.getLogger(__name__)

_Codes: TypeAlias = Sequence[Callable[..., Any]]

_MOST_WAITING = 10_000


class HookRunner:
    """Runs `max_calls` hooks at once of each kind and depth, so none waits for its own cause."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._slots: dict[tuple[str, int], asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(engine.limits.max_calls)
        )
        self.pending: set[asyncio.Task[None]] = set()
        """A task for each commit whose `after_write` hooks have not finished."""
        self._room = asyncio.Event()

    def hooks_of(self, project: Project) -> dict[str, Hooks]:
        hooks = {}
        for name in project.before.keys() | project.after.keys():
            before = [(c, (name, c) in project.atomic_hooks) for c in project.before.get(name, ())]
            hooks[name] = Hooks(
                partial(self._before, before, name in project.after),
                partial(self._after, project.after[name]) if name in project.after else None,
                atomic=any(atomic for _, atomic in before),
            )
        return hooks

    async def _before(
        self,
        codes: Sequence[tuple[Callable[..., Any], bool]],
        has_after: bool,
        caller: Caller,
        before: Doc | None,
        after: Doc | None,
        transaction: OpenTransaction | None,
    ) -> Doc | None:
        """Each of the `codes` comes with whether it is atomic."""
        crowded = has_after and len(self.pending) >= _MOST_WAITING
        if not (codes or crowded):
            return after
        with closing(Run(self._engine, caller, hook=True)) as run:
            # Writers wait for the backlog. Hooks do not: they are what clears it.
            if crowded and run.depth == 1:
                await self._in_time(self._wait_for_room)
            for code, atomic in codes:
                run.transaction = (
                    transaction if transaction and (atomic or transaction.is_nested) else None
                )
                label = f"The before_write hook {name_of(code)}"
                async with self._slot("before", run):
                    with run.logging_crashes():
                        given = await run.result(label, code, from_wire(before), from_wire(after))
                if after is not None:
                    after = _document(label, given)
        return after

    def _after(self, codes: _Codes, caller: Caller, before: Doc | None, after: Doc | None) -> None:
        run = Run(self._engine, caller, hook=True)
        # The write's context marks what runs inside of it, and this runs after it.
        task = asyncio.create_task(self._run_after(run, codes, before, after), context=Context())
        self.pending.add(task)
        task.add_done_callback(partial(self._finished, run))

    async def _run_after(
        self, run: Run, codes: _Codes, before: Doc | None, after: Doc | None
    ) -> None:
        async with self._slots["after", run.depth]:
            for code in codes:
                label = f"The after_write hook {name_of(code)}"
                try:
                    with run.logging_crashes():
                        await run.result(label, code, from_wire(before), from_wire(after))
                except HorizonError as error:
                    if error.code is Code.REFUSED:
                        log.error("%s refused a write that was made already: %s", label, error)

    def _finished(self, run: Run, task: asyncio.Task[None]) -> None:
        run.close()
        self.pending.discard(task)
        if len(self.pending) < _MOST_WAITING:
            self._room.set()

    async def _wait_for_room(self) -> None:
        while len(self.pending) >= _MOST_WAITING:
            self._room.clear()
            await self._room.wait()

    @asynccontextmanager
    async def _slot(self, kind: str, run: Run) -> AsyncIterator[None]:
        slots = self._slots[kind, run.depth]
        await self._in_time(slots.acquire)
        try:
            yield
        finally:
            if run.working and not run.working.done():
                run.working.add_done_callback(lambda _: slots.release())
            else:
                slots.release()

    async def _in_time(self, wait: Callable[[], Any]) -> None:
        try:
            async with asyncio.timeout(self._engine.limits.call_timeout):
                await wait()
        except TimeoutError:
            message = "Too many hooks are running. Nothing was changed: try again."
            raise HorizonError(Code.TOO_MANY_CALLS, message) from None


def _document(label: str, value: Any) -> Doc:
    doc: Doc = wire_result(label, value)
    if not is_object(doc):
        log.error("%s must return the document to store, and gave %s", label, type(value).__name__)
        raise internal_error()
    return doc
