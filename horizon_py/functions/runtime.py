"""The functions and hooks in force on one engine."""

import asyncio
import logging
from contextlib import closing, suppress
from typing import Any

from horizon_py.engine.engine import Engine
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.transaction import OpenTransaction
from horizon_py.errors import Code, HorizonError, internal_error, quote
from horizon_py.functions.hooks import HookRunner
from horizon_py.functions.permission import authorize
from horizon_py.functions.places import Places
from horizon_py.functions.project import Project
from horizon_py.functions.running import Run, wire_result
from horizon_py.functions.signatures import Function
from horizon_py.protocol.frames import encode
from horizon_py.query.requests import Invocation
from horizon_py.query.values import Json

log = logging.getLogger(__name__)

_STOP_SECONDS = 5
_FREE_TURN_SECONDS = 0.25
"""A function's time includes its reads, so a busy store must not cost it its turn."""


class Runtime:
    """Owns every task that runs a project's code."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._hooks = HookRunner(engine)
        self._calls: set[asyncio.Task[Any]] = set()
        """A call holds its place until its code has really ended."""
        self._places = Places(engine.limits)
        self.project = Project()

    @property
    def running(self) -> int:
        return len(self._calls)

    @property
    def hooks_pending(self) -> int:
        return len(self._hooks.pending)

    def install(self, project: Project) -> None:
        """What is running finishes with the code that it began with."""
        self.project = project
        self._engine.writes.hooks = self._hooks.hooks_of(project)

    async def authorize(self, caller: Caller, invocation: Invocation) -> None:
        """Raises `HorizonError` unless the rules allow the call."""
        await authorize(self._engine, caller, invocation, self._engine.finder)

    async def call(self, caller: Caller, invocation: Invocation, address: str = "") -> Json:
        """The function's result in wire form. Once begun, it goes on even if this is cancelled.

        Visitors at one `address` share the places of one caller.
        """
        for observer in self._engine.observers:
            observer(caller.principal, invocation)
        # The rules come first, so that nobody else learns which functions there are.
        await self.authorize(caller, invocation)
        function = self.project.functions.get(invocation.name)
        if function is None:
            raise HorizonError(Code.BAD_REQUEST, f"There is no function {quote(invocation.name)}.")
        try:
            arguments = function.bind(invocation.args)
        except HorizonError:
            raise
        except Exception:
            log.exception("The arguments of the function %s could not be made", function.name)
            raise internal_error() from None
        who = caller.key or address
        if await self._places.take(who):
            try:
                await self.authorize(caller, invocation)  # The caller's rights may have gone since.
            except BaseException:
                self._places.give_back(who)
                raise
        running = _Call(self._engine, caller, function, invocation, arguments)
        task = asyncio.create_task(running.run())
        self._calls.add(task)

        def finished(_: object) -> None:
            self._calls.discard(task)
            self._places.give_back(who)
            if not running.outcome.done():
                running.outcome.set_result((None, _stopped()))

        task.add_done_callback(finished)
        value, failure = await asyncio.shield(running.outcome)
        if failure:
            raise failure
        return value

    async def idle(self) -> None:
        """Wait until no call and no `after_write` hook is left."""
        while tasks := self._calls | self._hooks.pending:
            await asyncio.wait(tasks)

    async def stop(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_SECONDS):
                await self.idle()
        if tasks := self._calls | self._hooks.pending:
            counts = (self.running, self.hooks_pending)
            log.warning("Stopping with %s calls and the hooks of %s writes unfinished", *counts)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1)


class _Call:
    """One call of a function, from when it has its place until its code has really ended."""

    def __init__(
        self,
        engine: Engine,
        caller: Caller,
        function: Function,
        invocation: Invocation,
        arguments: dict[str, Any],
    ) -> None:
        self._engine = engine
        self._function = function
        self._invocation = invocation
        self._arguments = arguments
        self._label = f"The function {function.name}"
        # It follows the user for as long as the call lasts, which the connection may not.
        self._run = Run(engine, caller, hook=False)
        self._latest = self._run
        self.outcome: asyncio.Future[tuple[Json, HorizonError | None]] = asyncio.Future()

    async def run(self) -> None:
        with closing(self._run):
            try:
                with self._run.logging_crashes():
                    if self._function.atomic:
                        transact = self._engine.writes.transact
                        value = await transact(self._run.user, self._attempt, _FREE_TURN_SECONDS)
                    else:
                        value = await self._result(self._run, self._arguments)
                self.outcome.set_result((value, None))
            except HorizonError as error:
                self.outcome.set_result((None, error))
            except Exception:
                log.exception("%s could not be run", self._label)
                self.outcome.set_result((None, internal_error()))
        if (working := self._latest.working) and not working.done():
            await asyncio.wait([working])

    async def _attempt(self, transaction: OpenTransaction) -> Json:
        """Each has handles and arguments of its own, so that no earlier one can reach it."""
        user = self._run.user
        async with transaction.step():
            await authorize(self._engine, user, self._invocation, transaction.finder)
        self._latest = Run(self._engine, user, hook=False)
        self._latest.transaction = transaction
        with closing(self._latest), transaction.scope.contender.running_code():
            value = await self._result(self._latest, self._function.bind(self._invocation.args))
            await transaction.finish_steps()
            return value

    async def _result(self, run: Run, arguments: dict[str, Any]) -> Json:
        label = self._label
        value = wire_result(label, await run.result(label, self._function.code, **arguments))
        if len(encode(value)) > (most := self._engine.limits.max_message_size):
            log.error("%s returned more than %s bytes", label, most)
            raise internal_error()
        return value


def _stopped() -> HorizonError:
    return HorizonError(Code.OUTCOME_UNKNOWN, "The server stopped during the call.")
