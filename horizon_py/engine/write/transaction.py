"""A transaction that takes any number of reads and writes, and runs until it commits.

    async def body(transaction):
        (event,) = await transaction.fetch(caller, read)
        await transaction.write(caller, write)

    await run_transaction(pipeline, caller, body)

The body may be run several times. It may be shown rows that never stood together, if a rival
commits between two of its reads. But that attempt then has a conflict, so neither its result nor
its error is ever given out.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing
from typing import Self, TypeVar

from horizon_py.engine.read.fetch import Fetch
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.turns import Contender
from horizon_py.engine.write.commit import Standing
from horizon_py.engine.write.constrain import finish
from horizon_py.engine.write.overlay import Overlay
from horizon_py.engine.write.pipeline import Pipeline
from horizon_py.engine.write.request import WriteRequest
from horizon_py.engine.write.scope import Enclosing, Scope, StoppedClock, too_many_reads
from horizon_py.engine.write.work import Cause, Work
from horizon_py.errors import HorizonError, no_transactions
from horizon_py.query.requests import Read, Write
from horizon_py.query.values import Doc
from horizon_py.rules.model.conditions import now
from horizon_py.store.transactions import Conflict

_T = TypeVar("_T")


class ConstraintBroken(HorizonError):
    """The error of a constraint that was judged at a transaction's end."""

    def __init__(self, error: HorizonError, cause: Cause) -> None:
        super().__init__(error.code, error.message)
        self.cause = cause


class OpenTransaction:
    """Use it in `async with`, whose end closes it. Its reads and writes run one at a time."""

    def __init__(
        self, pipeline: Pipeline, around: Scope, work: Work, *, is_rehearsal: bool = False
    ) -> None:
        """It reads through the scope `around` it, and adds its reads and changes to `work`."""
        self._pipeline = pipeline
        self.work = work
        self.is_nested = around.enclosing is not None
        """Whether it is a part of a larger one, such as a hook's in an atomic function."""
        self.passed_limit: HorizonError | None = None
        """Set once it has grown too large. It cannot commit then, whatever its code does."""
        beneath = around.finder
        self._time = around.time or now()
        self.enclosing = Enclosing(work, beneath, around.enclosing, is_rehearsal)
        self.scope = Scope(
            Finder(Overlay(beneath.documents, work), beneath.catalog, beneath.limits),
            self.enclosing,
            around.budget,
            around.contender,
            self._time,
        )
        self._beneath = beneath
        self._rows_read = 0
        self._one_at_a_time = asyncio.Lock()

    @property
    def finder(self) -> Finder:
        """Makes a check of each read. Use it only inside `step`."""
        # Keeping the result here would make a cycle, which is slow to free.
        beneath = self._beneath
        checked = Overlay(beneath.documents, self.work, self._count_rows)
        return Finder(checked, beneath.catalog, beneath.limits)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error: type[BaseException] | None, *_: object) -> None:
        try:
            if error is None:
                await self.finish_steps()
        finally:
            self.scope.is_closed = True

    async def finish_steps(self) -> None:
        """Wait for the writes that code has begun and not waited for."""
        async with self._one_at_a_time:
            self._check_limits()

    @asynccontextmanager
    async def step(self) -> AsyncIterator[None]:
        """Around each read or write. Raises `HorizonError` once a limit has been passed."""
        async with self._one_at_a_time:
            work = self.work
            self._check_limits()
            if not (work.rows_read or work.checks):
                # Nothing that happened before its first read concerns it.
                work.since = self._beneath.documents.store.history.now
            with StoppedClock(self._time):
                yield
            self._check_limits()

    async def fetch(self, caller: Caller, read: Read) -> list[Doc]:
        """Other readers may share the documents, so change none."""
        async with self.step():
            return await Fetch(self.finder, self._pipeline.guard, caller, read).rows()

    async def write(self, caller: Caller, write: Write) -> WriteRequest:
        """A document that fails leaves nothing, and the transaction can go on."""
        async with self.step():
            request = WriteRequest(self._pipeline, caller, write)
            await request.run(self.scope)
            if write.returning:
                await request.add_documents(self.finder)
            return request

    @asynccontextmanager
    async def savepoint(self) -> AsyncIterator["OpenTransaction"]:
        """A transaction inside this one, whose changes count only if it ends without an error."""
        async with self.step():
            inner = Work(self.work.since)
            transaction = OpenTransaction(self._pipeline, self.scope, inner)
            try:
                async with transaction:
                    yield transaction
            except BaseException:
                inner.drop_changes()
                self.passed_limit = transaction.passed_limit
                raise
            finally:
                self.scope.check_open()
                self.work.absorb(inner)

    def _count_rows(self, count: int) -> None:
        self._rows_read += count
        if self._rows_read > (most := self._beneath.limits.max_transaction_reads):
            error = too_many_reads(most)
            self.passed_limit = self.passed_limit or (None if self.scope.is_final else error)
        self._check_limits()

    def _check_limits(self) -> None:
        self.scope.check_open()
        self.passed_limit = self.passed_limit or self.scope.passed_limit()
        if self.passed_limit:
            raise self.passed_limit


async def run_transaction(
    pipeline: Pipeline,
    caller: Caller,
    body: Callable[[OpenTransaction], Awaitable[_T]],
    *,
    free_seconds: float = 0,
) -> _T:
    """Run the body until it commits, or fails on a state that really was.

    Raises `HorizonError`. Unless that is `outcome_unknown`, nothing was changed.
    """
    finder = pipeline.finder
    documents, limits = finder.documents, finder.limits
    pipeline.guard.check(caller)
    if not documents.store.has_transactions:
        raise no_transactions()
    turns, seconds = documents.committer.turns, limits.call_timeout
    with closing(Contender(turns, caller.owner, seconds, free_seconds=free_seconds)) as contender:
        while True:
            if pipeline.finisher.must_prepare:
                await pipeline.finisher.prepare()
            standing = Standing.of(pipeline.guard, caller)
            work, scope = (
                Work(documents.store.history.now),
                Scope(finder, None, Budget(limits), contender),
            )
            failure: HorizonError | None = None
            try:
                async with OpenTransaction(pipeline, scope, work) as transaction:
                    value = await body(transaction)
                if violation := (await finish(finder, pipeline.links, [work])).get(work):
                    if violation.passes:
                        await contender.lost(Conflict(None))
                        continue
                    raise ConstraintBroken(violation.error, work.causes[violation.place])
            except HorizonError as error:
                if error.retry:
                    raise  # It says nothing of the data.
                failure = error
                work.drop_changes()
            work.merge_checks()
            (outcome,) = await pipeline.submit(standing, [work], contender.began)
            if isinstance(outcome, Conflict):
                await contender.lost(outcome)
            elif isinstance(outcome, HorizonError):
                raise outcome
            elif failure:
                raise failure
            else:
                contender.close()
                await pipeline.finisher.wait_a_while([work])
                return value
