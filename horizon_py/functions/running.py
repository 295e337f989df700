"""One run of a project's function or hook: its `call`, its thread, its time, and its failure."""

import asyncio
import inspect
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

import msgspec

from horizon_py.api.declarations import BlockingCall, Call
from horizon_py.api.errors import LimitExceeded, Refuse, Unavailable
from horizon_py.api.included import Included
from horizon_py.api.queries import Database
from horizon_py.api.values import from_wire, to_wire
from horizon_py.engine.engine import Engine
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.transaction import OpenTransaction
from horizon_py.engine.write.trusted import trusted_caller
from horizon_py.errors import Code, HorizonError, internal_error, unavailable
from horizon_py.functions.local import Agent, Blocking
from horizon_py.query.requests import Write
from horizon_py.query.values import Json
from horizon_py.rules.model.principal import Principal

log = logging.getLogger(__name__)

_MOST_DEPTH = 8
_MOST_WRITES = 10_000


class Overdue(HorizonError):
    """Code that ran out of time may have done anything by then."""

    @property
    def retry(self) -> bool:
        return False


class Crash(HorizonError):
    """The project's code has raised. The caller is told nothing of it, and the log not yet.

    An atomic function may raise on seeing rows that never stood together, and is then just run
    again.
    """

    def __init__(self, label: str, error: BaseException) -> None:
        super().__init__(Code.INTERNAL, internal_error().message)
        self.label = label
        self.error = error

    def log(self) -> None:
        log.error("%s failed", self.label, exc_info=self.error)


@dataclass(slots=True)
class _Chain:
    """What one hook and all that it sets off have written to collections with hooks."""

    written: int = 0
    logged: bool = False
    """Thousands of hooks may fail at the bound together, and one traceback says it all."""


class _RunAgent(Agent):
    """`call.db` or `call.admin`. Hooks that its writes set off find their cause through it."""

    __slots__ = ("cause",)

    def __init__(self, cause: "Run", principal: Principal) -> None:
        super().__init__(cause.engine, principal)
        self.cause = cause

    @property
    def transaction(self) -> OpenTransaction | None:
        return self.cause.transaction

    def admit(self, write: Write) -> None:
        if write.collection in self._engine.writes.hooks:
            self.cause.spend(write)


class Run:
    """From its making until `close`, it follows changes to its user as a connection does."""

    def __init__(self, engine: Engine, caller: Caller, *, hook: bool) -> None:
        self.engine = engine
        self.transaction: OpenTransaction | None = None
        """What its reads and writes are part of. None if each stands alone."""
        cause = caller.cause if isinstance(caller, _RunAgent) else None
        self.depth: int = (cause.depth if cause else 0) + hook
        """How many hooks led here, itself included."""
        self._chain: _Chain = cause._chain if cause and cause.depth else _Chain()
        user = cause.user if cause else caller
        self.user: _RunAgent = _RunAgent(self, user.principal)
        self._admin = _RunAgent(self, trusted_caller().principal)
        self._signed_in = not user.principal.trusted
        if self._signed_in:
            self.user.grant = user.grant
            engine.callers.add(self.user)
        if user.ended and not isinstance(user.ended, _Closed):
            self.user.end(user.ended)
        self.working: asyncio.Task[Any] | None = None
        """The latest code that it started, which may outlast its time."""

    def close(self) -> None:
        for agent in (self.user, self._admin):
            agent.end(_Closed(Code.BAD_REQUEST, "The call that this handle came with has ended."))
        if self._signed_in:
            self._signed_in = False
            self.engine.callers.sign_out(self.user)

    def spend(self, write: Write) -> None:
        if self.depth:
            self._chain.written += len(write.data)
        if self.depth >= _MOST_DEPTH or self._chain.written > _MOST_WRITES:
            raise HorizonError(
                Code.TOO_DEEP,
                f"Hooks set each other off too often, so this write to {write.collection} was not "
                f"made. They may go {_MOST_DEPTH} deep, and write {_MOST_WRITES} documents that "
                "have hooks.",
            )

    @contextmanager
    def logging_crashes(self) -> Iterator[None]:
        try:
            yield
        except Crash as crash:
            at_bound = isinstance(crash.error, LimitExceeded) and crash.error.code == Code.TOO_DEEP
            if not (at_bound and self._chain.logged):
                crash.log()
            self._chain.logged |= at_bound
            raise internal_error() from None

    async def result(
        self, label: str, code: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        """What the code returns. Raises `HorizonError`, with nothing private in it."""
        seconds = self.engine.limits.call_timeout
        task = self.working = asyncio.create_task(self._guarded(label, code, args, kwargs))
        try:
            await asyncio.wait([task], timeout=seconds)
        finally:
            if unfinished := not task.done():
                task.cancel()
        if unfinished:
            log.error("%s did not finish within %s s", label, seconds)
            message = f"The server's code did not finish within {seconds} s."
            if self.transaction:
                raise Overdue(Code.TIMED_OUT, f"{message} Nothing that it wrote was kept.")
            raise Overdue(Code.TIMED_OUT, f"{message} What it did stays.")
        if task.cancelled():
            log.error("%s was cancelled by something that it awaited", label)
            raise internal_error()
        value, failure = task.result()
        if failure:
            raise (self.transaction and self.transaction.passed_limit) or failure
        return value

    async def _guarded(
        self, label: str, code: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Any, HorizonError | None]:
        # In a transaction, an earlier write or hook may have changed the user's own document.
        changed = self.transaction and self.transaction.enclosing.principal_of(self.user)
        user = from_wire(msgspec.json.decode((changed or self.user.principal).context))
        agents, included = (self.user, self._admin), Included()
        try:
            # A decorator's plain wrapper around an `async def` only hands its coroutine on.
            if any(map(inspect.iscoroutinefunction, (code, inspect.unwrap(code)))):
                handles = (Database(agent, included) for agent in agents)
                value = code(Call(user, *handles), *args, **kwargs)
            else:
                call = BlockingCall(
                    user, *(Database(Blocking(agent), included) for agent in agents)
                )
                value = await _on_thread(lambda: code(call, *args, **kwargs))
            return await value if inspect.isawaitable(value) else value, None
        except Refuse as refusal:
            return None, HorizonError(
                Code.REFUSED, refusal.message.encode("utf-8", "replace").decode()
            )
        except asyncio.CancelledError:
            raise
        except BaseException as error:  # Also `sys.exit()`, which would stop the event loop.
            is_outage = isinstance(error, Unavailable) and error.code == Code.UNAVAILABLE
            if is_outage and self.transaction:  # It has changed nothing, and can be sent again.
                return None, unavailable()
            return None, Crash(label, error)


class _Closed(HorizonError):
    """Ends the handles of a run, and says nothing about its user."""


def wire_result(label: str, value: Any) -> Json:
    try:
        wire = to_wire(value)
        msgspec.json.encode(wire)
    except Exception as error:
        log.error("%s returned what cannot be sent: %s", label, error)
        raise internal_error() from None
    return wire


async def _on_thread(work: Callable[[], Any]) -> Any:
    """A thread cannot be stopped, so cancelling this still waits for it. An exit does not."""
    outcome: Future[tuple[Any, BaseException | None]] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result((work(), None))
        except BaseException as error:
            outcome.set_result((None, error))

    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    done = asyncio.wrap_future(outcome)
    try:
        value, error = await asyncio.shield(done)
    except asyncio.CancelledError:
        await done
        raise
    if error:
        raise error
    return value
