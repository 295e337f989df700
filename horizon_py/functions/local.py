"""The query builder's way to an engine in the same process."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import msgspec

from horizon_py.api.errors import error_in
from horizon_py.api.queries import Frames
from horizon_py.engine.engine import Engine
from horizon_py.engine.read.fetch import Fetch
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.client_transaction import ClientTransaction
from horizon_py.engine.write.transaction import OpenTransaction
from horizon_py.errors import Code, HorizonError, internal_error
from horizon_py.protocol import frames
from horizon_py.protocol.requests import parse_request
from horizon_py.protocol.transactions import TRANSACTION, parse_transaction
from horizon_py.query.requests import Read, Write
from horizon_py.query.values import Doc, Json
from horizon_py.rules.model.principal import Principal

_T = TypeVar("_T")

_CONGESTED_BYTES = 1024 * 1024


class _Answer:
    """The engine's `Reply` to one watch, as a queue of frames."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._bodies: deque[bytes] = deque()
        self._size = 0
        self._over = False
        self._arrived = asyncio.Event()
        self._drained = asyncio.Event()

    def send(self, body: bytes) -> None:
        if not self.offer(body):
            self.fail(HorizonError(Code.SLOW_READER, "The watch's changes were not read in time."))

    def offer(self, body: bytes) -> bool:
        if self._size > self._engine.limits.max_unsent_output:
            return False
        self._put(body)
        return True

    def finish(self, body: bytes) -> None:
        self._put(body)
        self._over = True

    def fail(self, error: HorizonError) -> None:
        self.finish(frames.error(error))

    @property
    def congested(self) -> bool:
        return self._size > _CONGESTED_BYTES

    async def drained(self) -> None:
        while self.congested:
            self._drained.clear()
            await self._drained.wait()

    async def next(self) -> Doc:
        while not self._bodies:
            self._arrived.clear()
            await self._arrived.wait()
        body = self._bodies.popleft()
        self._size -= len(body)
        self._drained.set()
        frame: Doc = msgspec.json.decode(b"{" + body)
        if "error" in frame:
            raise error_in(frame)
        return frame

    def close(self) -> None:
        self._over, self._size = True, 0
        self._drained.set()

    def _put(self, body: bytes) -> None:
        if not self._over:
            self._bodies.append(body)
            self._size += len(body)
            self._arrived.set()


class Agent(Caller):
    """A caller for Python code in the gateway's own process, and that code's `Transport`."""

    __slots__ = ("_engine", "_watching")

    def __init__(self, engine: Engine, principal: Principal) -> None:
        super().__init__(principal, self._end_watches)
        self._engine = engine
        self._watching: set[_Answer] = set()

    blocks = False

    def run(self, work: Awaitable[Any]) -> Any:
        return work

    @property
    def transaction(self) -> OpenTransaction | None:
        """What its reads and writes are part of. None if each stands alone."""
        return None

    async def request(self, kind: str, options: Doc) -> list[Json]:
        engine = self._engine
        with _as_api_error():
            engine.guard.check(self)
            if kind == TRANSACTION:
                return await self._write_all(parse_transaction(options, engine.limits))
            parsed = parse_request(kind, dict(options), engine.limits)
            if isinstance(parsed, Read):
                return await self._fetch(parsed)
            return await self._write(parsed)

    async def _fetch(self, read: Read) -> list[Doc]:
        self._engine.observe(self, read)
        if transaction := self.transaction:
            return await transaction.fetch(self, read)
        return await Fetch(self._engine.finder, self._engine.guard, self, read).rows()

    async def _write(self, write: Write) -> list[Doc]:
        self.admit(write)
        if not (transaction := self.transaction):
            return await self._unstoppable(self._engine.write(self, write))
        self._engine.observe(self, write)
        return (await transaction.write(self, write)).results

    async def _write_all(self, writes: list[Write]) -> list[list[Doc]]:
        for write in writes:
            self.admit(write)
        if not (transaction := self.transaction):
            return await self._unstoppable(self._engine.write_all(self, writes))
        async with transaction.savepoint() as inner:
            made = await ClientTransaction(inner, writes).make(self)
            async with inner.step():
                return await made.results(inner.finder)

    async def _unstoppable(self, writing: Awaitable[_T]) -> _T:
        """A write goes on, as it does for a client that stops waiting."""
        outcome: asyncio.Future[_T | HorizonError] = asyncio.get_running_loop().create_future()

        async def write() -> None:
            try:
                result: _T | HorizonError = await writing
            except HorizonError as error:
                result = error
            if not outcome.done():
                outcome.set_result(result)

        def ended(task: asyncio.Task[None]) -> None:
            if not outcome.done():
                stopped = HorizonError(
                    Code.OUTCOME_UNKNOWN, "The server stopped during the request."
                )
                outcome.set_result(stopped if task.cancelled() else internal_error())

        self._engine.tasks.start(write()).add_done_callback(ended)
        if isinstance(result := await outcome, HorizonError):
            raise result
        return result

    async def subscribe(self, options: Doc) -> Frames:
        if self.transaction:
            raise TypeError("A transaction reads one moment, so it has fetch() and no watch()")
        answer = _Answer(self._engine)
        with _as_api_error():
            read = parse_request("subscribe", dict(options), self._engine.limits)
            assert isinstance(read, Read)  # noqa: S101
            watch = self._engine.watch(self, read, answer)
        self._watching.add(answer)
        try:
            watch.authorize()
            while True:
                yield await answer.next()
        finally:
            self._watching.discard(answer)
            answer.close()
            if watch in self.watches:
                watch.close()

    def admit(self, write: Write) -> None:
        """Raises `HorizonError` if this write may not be made from here."""

    def _end_watches(self, reason: HorizonError) -> None:
        for answer in self._watching:
            answer.fail(reason)


class Blocking:
    """An agent as a `Transport` for another thread, which waits there for each result."""

    blocks = True

    def __init__(self, agent: Agent) -> None:
        self._loop = asyncio.get_running_loop()
        self.request: Callable[[str, Doc], Coroutine[Any, Any, list[Json]]] = agent.request

    def subscribe(self, options: Doc) -> Frames:
        raise TypeError("watch() needs an `async def` function")

    def run(self, work: Awaitable[Any]) -> Any:
        async def wait() -> Any:
            return await work

        return asyncio.run_coroutine_threadsafe(wait(), self._loop).result()


@contextmanager
def _as_api_error() -> Iterator[None]:
    try:
        yield
    except HorizonError as error:
        raise error_in(frames.failure(error) | dict(error.details)) from None
