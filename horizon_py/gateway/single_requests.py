"""`POST /horizon/request`: one fetch, write, transaction or call, through a socket's dispatcher."""

import asyncio
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import msgspec
from aiohttp import hdrs, web

from horizon_py.auth.throttle import network_of
from horizon_py.engine.state.callers import Caller
from horizon_py.errors import Code, HorizonError, quote
from horizon_py.gateway.admins import bearer_token, sign_in
from horizon_py.gateway.dispatch import CALL, Dispatcher
from horizon_py.gateway.peers import Peers
from horizon_py.gateway.rate import Bucket
from horizon_py.gateway.session import Shared
from horizon_py.gateway.sockets import Sockets
from horizon_py.protocol import frames
from horizon_py.protocol.messages import Envelope, check_value_count, parse_envelope
from horizon_py.protocol.transactions import TRANSACTION
from horizon_py.query.requests import WRITES

_TYPES = ("query", CALL, TRANSACTION, *sorted(WRITES))
_AROUND_ROWS = len(frames.rows([], complete=True)) - 1
"""What an answer has beside its head and its rows. The first row has no comma."""
_MOST_BUCKETS = 50_000
_FINISH_SECONDS = 10
_STATUSES = {
    401: "bad_token token_expired login_refused login_ended user_deleted",
    403: "not_permitted",
    409: "access_changed",
    413: "message_too_large",
    422: "refused",
    429: "rate_limited too_many_calls",
    500: "internal outcome_unknown",
    503: "unavailable shutting_down store_full",
    504: "timed_out",
}
_STATUS = {code: status for status, codes in _STATUSES.items() for code in codes.split()}
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class _Frame(msgspec.Struct):
    """A response, with its rows left as they were encoded."""

    data: list[msgspec.Raw] = []
    state: str = ""
    code: str = ""


_decode_frame = msgspec.json.Decoder(_Frame).decode


class _Answer:
    """The dispatcher's `Output`. It joins the frames of a long fetch into one."""

    congested = False
    open = True

    def __init__(self, asked: Envelope, most_bytes: int) -> None:
        self._asked = asked
        self._most_bytes = most_bytes
        self._size = 0
        """Of the rows so far, each with the comma before it."""
        self._rows: list[msgspec.Raw] = []
        self.response: asyncio.Future[web.Response] = asyncio.Future()

    def send(self, head: bytes, body: bytes, optional: bool = False, /) -> bool:
        if self.response.done():
            return False
        frame = _decode_frame(b"{" + body)
        self._size += sum(map(len, frame.data)) + len(frame.data)
        if frame.code:
            self.response.set_result(_response(head + body, frame.code))
        elif len(head) + _AROUND_ROWS + self._size > self._most_bytes and _gives_data(self._asked):
            self.send(head, frames.error(self._too_long()))
        else:
            self._rows += frame.data
            if frame.state == "complete":
                whole = frames.body({"data": self._rows, "state": "complete"})
                self.response.set_result(_response(head + whole))
        return True

    async def drained(self) -> None:
        pass

    def _too_long(self) -> HorizonError:
        limit = f"An answer over HTTP may be {self._most_bytes} bytes long."
        if self._asked.type == "query":
            return HorizonError(Code.TOO_MANY_ROWS, f"{limit} Ask for less.")
        message = f"{limit} The request has run, and its answer is longer. Read what it changed."
        return HorizonError(Code.OUTCOME_UNKNOWN, message)


def _gives_data(asked: Envelope) -> bool:
    """A write without `returning` gives only its outcomes, which are never kept from its sender."""
    options = asked.options or {}
    if asked.type == TRANSACTION:
        return any(write["options"].get("returning") for write in options["writes"])
    return asked.type not in WRITES or bool(options.get("returning"))


class SingleRequests:
    """The route. A user, or a visitor's address, has the allowances of one connection."""

    def __init__(self, shared: Shared, sockets: Sockets, peers: Peers) -> None:
        self._shared = shared
        self._sockets = sockets
        self._peers = peers
        self._limits = shared.engine.limits
        self._buckets: OrderedDict[Hashable, Bucket] = OrderedDict()
        self._running: Counter[Hashable] = Counter()

    async def handle(self, request: web.Request) -> web.Response:
        address = self._peers.address(request)
        try:
            if not self._peers.may_connect(request):
                message = "This origin is not in access_control_allow_origin."
                raise HorizonError(Code.NOT_PERMITTED, message)
            if not self._sockets.accepting:
                raise HorizonError(Code.UNAVAILABLE, "The server is not serving now. Try again.")
            token = bearer_token(request)
            if token is None and hdrs.AUTHORIZATION in request.headers:
                raise HorizonError(Code.BAD_TOKEN, "Authorization must be `Bearer` and a token.")
            caller = await sign_in(self._shared, token, address)
            try:
                with self._allowance(caller.key or network_of(address)) as bucket:
                    return await self._answer(request, caller, bucket)
            finally:
                self._shared.engine.callers.sign_out(caller)
        except HorizonError as error:
            self._shared.counts.errors[error.code] += 1
            return _response(b"{" + frames.error(error), error.code)

    @contextmanager
    def _allowance(self, who: Hashable) -> Iterator[Bucket]:
        limits = self._limits
        if self._running[who] >= limits.max_pipelined:
            message = f"Too many requests: a user may have {limits.max_pipelined} running."
            raise HorizonError(Code.RATE_LIMITED, message)
        bucket = self._buckets.pop(who, None)
        self._buckets[who] = bucket or Bucket(limits.max_request_rate, limits.max_request_burst)
        if len(self._buckets) > _MOST_BUCKETS:
            self._buckets.popitem(last=False)
        self._running[who] += 1
        try:
            yield self._buckets[who]
        finally:
            self._running[who] -= 1
            if not self._running[who]:
                del self._running[who]

    async def _answer(self, request: web.Request, caller: Caller, bucket: Bucket) -> web.Response:
        text = await self._read(request)
        if len(text) > self._limits.max_message_values:
            await asyncio.to_thread(check_value_count, text, self._limits.max_message_values)
        envelope = _parse(text)
        answer = _Answer(envelope, self._limits.max_unsent_output)
        shared = self._shared
        dispatcher = Dispatcher(
            shared.engine,
            caller,
            answer,
            shared.counts,
            shared.functions,
            self._peers.address(request),
            bucket,
        )
        dispatcher.handle(envelope, len(text))
        try:
            return await answer.response
        finally:
            await dispatcher.finish(_FINISH_SECONDS, reads_too=False)

    async def _read(self, request: web.Request) -> bytes:
        most = self._limits.max_message_size
        try:
            if request.content.at_eof():  # A mounted gateway's application may have read it.
                if len(body := await request.read()) <= most:
                    return body
            elif (request.content_length or 0) <= most:
                return await request.clone(client_max_size=most).read()
        except web.HTTPRequestEntityTooLarge:
            pass
        except (ConnectionError, web.RequestPayloadError):
            raise HorizonError(Code.PROTOCOL, "The request's body could not be read.") from None
        raise HorizonError(Code.MESSAGE_TOO_LARGE, f"A message may be {most} bytes long.")


def _parse(text: bytes) -> Envelope:
    """`request_id` may be left out. Of two, the later counts."""
    fields = text.removeprefix(b"\xef\xbb\xbf").lstrip()
    if not fields.startswith(b"{") or fields[1:].lstrip().startswith(b"}"):
        raise HorizonError(
            Code.PROTOCOL, 'The body must be a JSON object with "type" and "options".'
        )
    envelope = parse_envelope(b'{"request_id":0,' + fields[1:])
    if envelope.type not in _TYPES:
        message = f'{quote(envelope.type)} cannot be sent over HTTP. "type" is one of: '
        raise HorizonError(Code.BAD_REQUEST, message + ", ".join(_TYPES))
    return envelope


def _response(body: bytes, code: str | None = None) -> web.Response:
    status = 200 if code is None else _STATUS.get(code, 400)
    challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return web.Response(
        body=body, status=status, content_type="application/json", headers=_HEADERS | challenge
    )
