"""The front of the write path: takes requests, and keeps each connection's writes in order."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from horizon_py.engine.read.door import Door
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.queues import Ticket
from horizon_py.engine.state.reply import Reply
from horizon_py.engine.state.turns import Contender
from horizon_py.engine.write.answer import last_frame
from horizon_py.engine.write.client_transaction import ClientTransaction, blame
from horizon_py.engine.write.hooks import Hooks
from horizon_py.engine.write.pipeline import Pipeline, Result
from horizon_py.engine.write.request import WriteRequest
from horizon_py.engine.write.scope import Attempt, Scope
from horizon_py.engine.write.transaction import ConstraintBroken, OpenTransaction, run_transaction
from horizon_py.engine.write.work import Work
from horizon_py.errors import HorizonError, internal_error, outcome_unknown
from horizon_py.protocol import frames
from horizon_py.query.documents import clean
from horizon_py.query.keys import key_of
from horizon_py.query.requests import Write
from horizon_py.query.values import Doc
from horizon_py.rules.judge.access import Refusal

log = logging.getLogger(__name__)

_T = TypeVar("_T")

_DEFAULT_TIMEOUT_MS = 30_000
_SMALL_BYTES = 16 * 1024
_FREE_TURN_SECONDS = 0.1
"""For a client's transaction, whose time includes its reads from a store that may be busy."""


class WriteReply(Reply, Protocol):
    """Where the answer to a connection's write goes. `finish` or `fail` ends the request."""

    def finish(self, body: bytes) -> None: ...

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        """Carry on with the request as a task of its own."""

    def share(self, task: asyncio.Task[None]) -> None:
        """For now, the request is part of this task's work."""


class _Arrival(NamedTuple):
    request: WriteRequest
    ticket: Ticket
    reply: WriteReply


class Writes:
    """Runs writes under the rules, the hooks and the constraints."""

    def __init__(self, finder: Finder, guard: Guard) -> None:
        self._finder = finder
        self._pipeline = Pipeline(finder, guard, self._open_for_hook)
        self._gathering: dict[Hashable, tuple[list[_Arrival], asyncio.Task[None]]] = {}

    @property
    def hooks(self) -> dict[str, Hooks]:
        """By collection. It may be changed or replaced at any time."""
        return self._pipeline.hooks

    @hooks.setter
    def hooks(self, hooks: dict[str, Hooks]) -> None:
        self._pipeline.hooks = hooks

    def start(self) -> None:
        """From now on, finish what killed gateways have left. Calling it again does nothing."""
        self._pipeline.finisher.start()

    async def run(self, caller: Caller, write: Write) -> list[Doc]:
        """The result of each document. Raises `HorizonError` for what fails the whole request."""
        request = WriteRequest(self._pipeline, caller, write)
        return await self._finish(request, self._ticket(caller, [write]))

    def submit(self, caller: Caller, write: Write, reply: WriteReply) -> None:
        """For a connection's writes, in the order of their arrival.

        Small ones of the same kind that arrive together share their first attempt, and with it one
        task and one call of the validator.
        """
        request = WriteRequest(self._pipeline, caller, write)
        arrival = _Arrival(request, self._ticket(caller, (write,)), reply)
        if not (arrival.ticket.is_first and self._is_small(write)):
            return reply.run(self._answer(arrival))
        kind = caller, write.collection, write.verb
        if kind not in self._gathering:
            arrivals: list[_Arrival] = []
            work = self._attempt_together(kind, arrivals)
            task = self._finder.documents.tasks.start(work, partial(self._part_ways, arrivals))
            self._gathering[kind] = arrivals, task
        arrivals, task = self._gathering[kind]
        arrivals.append(arrival)
        return reply.share(task)

    def run_all(self, caller: Caller, writes: Sequence[Write]) -> Awaitable[list[list[Doc]]]:
        """A client's transaction. It takes its place among the caller's writes at once."""
        return self._run_all(caller, writes, self._ticket(caller, writes))

    async def transact(
        self, caller: Caller, body: Callable[[OpenTransaction], Awaitable[_T]], free_seconds: float
    ) -> _T:
        """See `run_transaction`."""
        return await run_transaction(self._pipeline, caller, body, free_seconds=free_seconds)

    async def rehearse(self, caller: Caller, write: Write) -> WriteRequest:
        """Judge a write in full, and commit nothing."""
        work = Work(self._finder.documents.store.history.now)
        scope = self._scope(caller, write)
        async with OpenTransaction(self._pipeline, scope, work, is_rehearsal=True) as transaction:
            return await transaction.write(caller, write)

    async def _run_all(
        self, caller: Caller, writes: Sequence[Write], ticket: Ticket
    ) -> list[list[Doc]]:
        async def body(transaction: OpenTransaction) -> ClientTransaction:
            # The client chooses how long it takes, so it keeps a turn no longer than code does.
            with transaction.scope.contender.running_code():
                return await ClientTransaction(transaction, writes).make(caller)

        try:
            await ticket.wait()
            made = await run_transaction(
                self._pipeline, caller, body, free_seconds=_FREE_TURN_SECONDS
            )
        except ConstraintBroken as broken:
            raise blame(broken, writes) from None
        finally:
            ticket.leave()
        return await made.results(self._finder)

    def _is_small(self, write: Write) -> bool:
        return (
            len(write.data) == 1
            and write.size <= _SMALL_BYTES
            and write.collection not in self.hooks
            and write.collection in self._finder.catalog.metadata.collections
        )

    async def _attempt_together(self, kind: Hashable, arrivals: list[_Arrival]) -> None:
        del self._gathering[kind]
        caller, write = arrivals[0].request.caller, arrivals[0].request.write
        scope = self._scope(caller, write)
        try:
            access = self._pipeline.access(scope, caller, write.collection, write.verb)
        except (HorizonError, Refusal):
            return  # Each goes on alone, and reports that.
        drafted = [(one.request, d) for one in arrivals if (d := one.request.draft_at_once(access))]
        if not (drafts := [draft for _, draft in drafted]):
            return
        results: list[Result]
        try:
            results = await self._pipeline.attempt(
                scope, caller, write.collection, drafts, in_order=False
            )
        except (HorizonError, Refusal) as error:
            results = [error] * len(drafts)
        for (request, draft), result in zip(drafted, results, strict=False):
            request.take([draft], [result])

    def _part_ways(self, arrivals: list[_Arrival], task: asyncio.Task[None]) -> None:
        """Answer the requests that are finished. The others go on alone."""
        failure = None
        if task.cancelled() or task.exception():
            failure = outcome_unknown() if task.cancelled() else internal_error()
        for arrival in arrivals:
            request, ticket, reply = arrival
            if failure:
                ticket.leave()
                reply.fail(failure)
            elif request.is_finished and not request.write.returning:
                ticket.leave()
                reply.finish(frames.rows(request.results, complete=True))
            else:
                reply.run(self._answer(arrival))

    async def _answer(self, arrival: _Arrival) -> None:
        request, ticket, reply = arrival
        results = await self._finish(request, ticket)
        if request.write.returning and len(results) > 1:
            door = Door(self._pipeline.guard, request.caller)
            most = self._finder.limits.max_message_size
            reply.finish(await last_frame(results, reply, door, most))
        else:
            reply.finish(frames.rows(results, complete=True))

    async def _finish(self, request: WriteRequest, ticket: Ticket) -> list[Doc]:
        try:
            await ticket.wait()
            scope = self._scope(request.caller, request.write)
            with closing(scope.contender):
                await request.run(scope)
        finally:
            ticket.leave()
        if request.write.returning:  # Last, so that slow rules for reading keep nobody waiting.
            await request.add_documents(self._finder)
        return request.results

    def _scope(self, caller: Caller, write: Write) -> Scope:
        seconds = (_DEFAULT_TIMEOUT_MS if write.timeout is None else write.timeout) / 1000
        contender = Contender(self._finder.documents.committer.turns, caller.owner, seconds)
        return Scope(self._finder, None, Budget(self._finder.limits), contender)

    def _ticket(self, caller: Caller, writes: Sequence[Write]) -> Ticket:
        """A place behind the caller's earlier writes to the documents that these name."""
        named: set[Hashable] = set()
        for write in writes:
            for doc in write.data:
                if type(id := doc.get("id")) is str:
                    named.add((write.collection, id))
                elif id is not None:
                    # A bad id is reported when the whole document is checked.
                    with suppress(HorizonError):
                        named.add(
                            (write.collection, key_of(clean(id, self._finder.limits.max_nesting)))
                        )
        return Ticket(caller.writing, named)

    def _open_for_hook(self, attempt: Attempt, work: Work) -> OpenTransaction:
        return OpenTransaction(self._pipeline, attempt.scope, work)
