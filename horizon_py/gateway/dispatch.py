"""The requests of one signed-in connection: starting them, answering them, and ending them."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Coroutine
from typing import Any, Final, Protocol

import msgspec

from horizon_py.auth.throttle import network_of
from horizon_py.engine.engine import Engine
from horizon_py.engine.state.callers import Caller, OpenWatch
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import Code, HorizonError, internal_error
from horizon_py.functions.invocations import parse_invocation
from horizon_py.functions.runtime import Runtime
from horizon_py.gateway.rate import Bucket
from horizon_py.protocol import frames
from horizon_py.protocol.messages import Envelope, RequestId
from horizon_py.protocol.requests import parse_request
from horizon_py.protocol.transactions import TRANSACTION, parse_transaction
from horizon_py.query.requests import READS, Read
from horizon_py.query.values import Doc

log = logging.getLogger(__name__)


CALL: Final = "call"

_FINISH_POLL_SECONDS = 0.02
_BULKY_BYTES = 512 * 1024


class Output(Protocol):
    """Where responses go: a websocket's outbox, or the answer to one HTTP request."""

    open: bool

    def send(self, head: bytes, body: bytes, optional: bool = False, /) -> bool: ...

    @property
    def congested(self) -> bool: ...

    async def drained(self) -> None: ...


class Counts:
    """What all connections of a process have asked for and been refused, for the metrics."""

    def __init__(self) -> None:
        self.requests: Counter[str] = Counter()
        self.errors: Counter[str] = Counter()
        self.closes: Counter[str] = Counter()
        self.durations = [0] * 64
        """Fetches, writes and calls, by the bit length of their microseconds."""


class _Request:
    """One open request, and the engine's `Reply` to it."""

    __slots__ = (
        "_dispatcher",
        "_head",
        "_outbox",
        "ended",
        "id",
        "is_write",
        "size",
        "started",
        "task",
        "watch",
    )

    def __init__(self, dispatcher: "Dispatcher", outbox: Output, request_id: RequestId) -> None:
        self._dispatcher = dispatcher
        self._outbox = outbox
        self._head = frames.head(request_id)
        self.id = request_id
        self.size = 0
        self.is_write = self.started = self.ended = False
        self.task: asyncio.Task[None] | None = None
        self.watch: OpenWatch | None = None

    def send(self, body: bytes) -> None:
        self._outbox.send(self._head, body)

    def offer(self, body: bytes) -> bool:
        return self._outbox.send(self._head, body, True)

    def fail(self, error: HorizonError) -> None:
        self._dispatcher.counts.errors[error.code] += 1
        self.watch = None
        self.finish(frames.error(error))

    def finish(self, body: bytes) -> None:
        if not self.ended:
            self._outbox.send(self._head, body)
        self._dispatcher.forget(self)

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        self.task, self.started = asyncio.create_task(self._run(work)), False

    def share(self, task: asyncio.Task[None]) -> None:
        self.task, self.started = task, True

    async def _run(self, work: Coroutine[Any, Any, None]) -> None:
        self.started = True
        try:
            if self.ended:
                work.close()
            else:
                await work
        except HorizonError as error:
            self.fail(error)
        except Exception:
            log.exception("A request failed")
            self.fail(internal_error())
        finally:
            self.task = None
            self._dispatcher.forget(self)

    def end(self) -> None:
        """A write or a call goes on: clients that do not wait for its result still mean it."""
        if self.watch:
            self.watch.close()
            self.watch = None
        elif not self.is_write:
            self.abandon()

    def abandon(self) -> None:
        self.ended = True
        # A task that is cancelled before its first step would skip the clean-up in `_run`.
        if self.task and self.started:
            self.task.cancel()

    @property
    def congested(self) -> bool:
        return self._outbox.congested

    async def drained(self) -> None:
        await self._outbox.drained()


class Dispatcher:
    """One caller's requests, under the limits of a connection."""

    __slots__ = (
        "_address",
        "_bucket",
        "_caller",
        "_engine",
        "_functions",
        "_limits",
        "_open",
        "_outbox",
        "_room",
        "_running",
        "_running_bytes",
        "counts",
    )

    def __init__(
        self,
        engine: Engine,
        caller: Caller,
        outbox: Output,
        counts: Counts,
        functions: Runtime,
        address: str,
        bucket: Bucket | None = None,
    ) -> None:
        self._functions = functions
        self._address = address
        self._engine = engine
        self._caller = caller
        self._outbox = outbox
        self._limits = limits = engine.limits
        self._bucket = bucket or Bucket(limits.max_request_rate, limits.max_request_burst)
        self._open: dict[RequestId, _Request] = {}
        self._running: dict[_Request, float] = {}
        self._running_bytes = 0
        self._room: asyncio.Future[None] | None = None
        self.counts = counts

    @property
    def busy(self) -> bool:
        """Whether the next message should stay unread, which slows the client through TCP."""
        return (
            len(self._running) >= self._limits.max_pipelined
            or self._running_bytes >= self._limits.max_message_size
            or self._outbox.congested
        )

    async def wait_for_room(self) -> None:
        while self.busy and self._outbox.open:
            if self._outbox.congested:
                await self._outbox.drained()
            else:
                self._room = asyncio.get_running_loop().create_future()
                await self._room
                self._room = None

    def wake(self) -> None:
        if self._room is not None and not self._room.done():
            self._room.set_result(None)

    def handle(self, envelope: Envelope, size: int) -> None:
        if envelope.type == "end_subscription":
            if request := self._open.pop(envelope.request_id, None):
                request.end()
            return
        request = _Request(self, self._outbox, envelope.request_id)
        request.size = size
        try:
            self._start(request, envelope)
        except HorizonError as error:
            request.fail(error)
        except Exception:
            log.exception("A request could not be started")
            request.fail(internal_error())

    def refuse(self, request_id: RequestId, error: HorizonError) -> None:
        _Request(self, self._outbox, request_id).fail(error)

    def forget(self, request: _Request) -> None:
        if self._open.get(request.id) is request:
            del self._open[request.id]
        if (began := self._running.pop(request, None)) is not None:
            self.counts.durations[int((time.perf_counter() - began) * 1e6).bit_length()] += 1
            self._running_bytes -= request.size
            if self._room is not None:
                self.wake()

    def end_reads(self) -> bool:
        """End the watches and the fetches. Whether a write or a call has yet to be answered."""
        for request in list(self._open.values()):
            request.end()
        return any(request.is_write for request in self._running)

    async def finish(self, seconds: float, *, reads_too: bool) -> None:
        """End the watches, and give what is running some time to finish before cancelling it."""
        for request in list(self._open.values()):
            if request.watch or not reads_too:
                request.end()
        deadline = time.monotonic() + seconds
        while self._running:
            overdue = time.monotonic() > deadline
            if overdue:
                for request in self._running:
                    request.abandon()
            if overdue or not reads_too:
                self._caller.drop_reads()
            await asyncio.sleep(_FINISH_POLL_SECONDS)
        self._open.clear()

    def _start(self, request: _Request, envelope: Envelope) -> None:
        if not self._bucket.take():
            rate = self._limits.max_request_rate
            message = f"Too many requests: a connection may send {rate} a second. Try again."
            raise HorizonError(Code.RATE_LIMITED, message)
        if envelope.options is msgspec.UNSET:
            request.send(frames.KEEPALIVE)
            return
        if request.id in self._open:
            message = f"Request {request.id} already exists for this client."
            raise HorizonError(Code.BAD_REQUEST, message)
        most = self._limits.max_read_size
        if request.size > most and envelope.type in READS:
            # Unlike a write's documents, a read's options are checked on the event loop.
            message = f"A read may be {most} bytes long, and this one is {request.size}."
            raise HorizonError(Code.MESSAGE_TOO_LARGE, message)
        if envelope.type == CALL:
            self._open[request.id] = request
            self._occupy(request)
            request.is_write = True
            request.run(self._call(request, envelope.options))
            return
        if envelope.type == TRANSACTION:
            writes = parse_transaction(envelope.options, self._limits, request.size)
            self.counts.requests[TRANSACTION] += 1
            self._open[request.id] = request
            self._occupy(request)
            request.is_write = True
            request.run(self._answer_with(request, self._engine.write_all(self._caller, writes)))
            return
        parsed = parse_request(envelope.type, envelope.options, self._limits)
        self.counts.requests[envelope.type] += 1
        self._open[request.id] = request
        if isinstance(parsed, Read) and parsed.watch:
            request.watch = self._watch(parsed, request)
            request.watch.authorize()
            return
        self._occupy(request)
        if isinstance(parsed, Read):
            self._engine.fetch(self._caller, parsed, request)
        else:
            request.is_write = True
            parsed.size = request.size
            self._engine.submit(self._caller, parsed, request)

    def _watch(self, read: Read, reply: Reply) -> OpenWatch:
        return self._engine.watch(self._caller, read, reply)

    def _occupy(self, request: _Request) -> None:
        self._running[request] = time.perf_counter()
        self._running_bytes += request.size

    async def _answer_with(self, request: _Request, results: Awaitable[list[list[Doc]]]) -> None:
        request.finish(frames.body({"data": await results, "state": "complete"}))

    async def _call(self, request: _Request, options: dict[str, Any]) -> None:
        if request.size > _BULKY_BYTES:
            invocation = await asyncio.to_thread(parse_invocation, options, self._limits)
        else:
            invocation = parse_invocation(options, self._limits)
        self.counts.requests[CALL] += 1
        value = await self._functions.call(self._caller, invocation, network_of(self._address))
        request.finish(frames.rows([{"value": value}], complete=True))
