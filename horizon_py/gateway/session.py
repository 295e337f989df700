"""One websocket, from its handshake to its close."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from aiohttp import WSCloseCode

from horizon_py.auth.authenticator import Authenticator
from horizon_py.auth.tokens.claims import bad_token, token_expired
from horizon_py.auth.tokens.identity import Identity
from horizon_py.engine.engine import Engine
from horizon_py.engine.state.callers import Caller
from horizon_py.errors import Code, HorizonError, internal_error
from horizon_py.functions.runtime import Runtime
from horizon_py.gateway.dispatch import Counts, Dispatcher
from horizon_py.gateway.outbox import Outbox
from horizon_py.gateway.websocket import WebSocket
from horizon_py.protocol import frames
from horizon_py.protocol.messages import (
    Envelope,
    MessageError,
    RequestId,
    check_value_count,
    parse_envelope,
    parse_handshake,
    parse_renewal,
)
from horizon_py.query.values import Doc

log = logging.getLogger(__name__)

_CLOSE_CODES = {
    Code.SHUTTING_DOWN: WSCloseCode.GOING_AWAY,
    Code.SLOW_READER: WSCloseCode.POLICY_VIOLATION,
    Code.MESSAGE_TOO_LARGE: WSCloseCode.MESSAGE_TOO_BIG,
    Code.TOO_MANY_CONNECTIONS: WSCloseCode.TRY_AGAIN_LATER,
}
_REASON_LENGTH = 64
_CLOSE_SECONDS = 5
_FINISH_SECONDS = 10
_MESSAGES_A_TURN = 512
_RENEWAL_PAUSE = 0.25
_REPLACEMENT_PAUSE = 0.02
_LONGEST_WAIT = 2**31
_LAST_ANSWERS_SECONDS = 0.75
"""An ended login's socket must be closed within a second."""
_LAST_ANSWERS_POLL = 0.01


@dataclass(frozen=True, slots=True)
class Shared:
    """What all sessions of a server use."""

    engine: Engine
    authenticator: Authenticator
    counts: Counts
    functions: Runtime


class Session:
    """Reads one socket. Its timer bounds the handshake, and then renews or expires the token."""

    __slots__ = (
        "_dispatcher",
        "_ended",
        "_handshake_id",
        "_keyed",
        "_knows_keys",
        "_outbox",
        "_shared",
        "_socket",
        "_stopping",
        "_timer",
        "address",
        "caller",
        "opened_at",
    )

    def __init__(
        self,
        shared: Shared,
        socket: WebSocket,
        address: str,
    ) -> None:
        self._shared = shared
        self._socket = socket
        most = shared.engine.limits.max_unsent_output
        self._outbox = Outbox(socket, most, self.end)
        self._dispatcher: Dispatcher | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._ended = False
        self._stopping = False
        self._handshake_id: RequestId | None = None
        self._knows_keys = self._keyed = False
        self.address = address
        self.opened_at = time.time()
        self.caller: Caller | None = None

    async def run(self) -> None:
        seconds = self._shared.engine.limits.handshake_timeout
        self._set_timer(seconds, self._time_out)
        try:
            if not self._ended and await self._shake_hands():
                await self._serve()
        except Exception:
            log.exception("A connection failed")
            self.end(internal_error())
        finally:
            await self._tidy_up()

    def end(self, reason: HorizonError, request_id: RequestId | None = None) -> None:
        """Tell the client why, and close."""
        if not self._ended and not self._socket.closed:
            self._shared.counts.closes[reason.code] += 1
            if reason.code is Code.LOGIN_ENDED and not self._knows_keys:
                # Older clients drop their token only for the errors that they know.
                reason = bad_token("this login has ended")
            self._outbox.send_last(frames.head(request_id), frames.error(reason, fatal=True))
            self._ended = True
            code = _CLOSE_CODES.get(reason.code, WSCloseCode.PROTOCOL_ERROR)
            self._socket.close(code, reason.message.encode("ascii", "replace")[:_REASON_LENGTH])
            if self.caller:
                self.caller.close_watches()
            if self._dispatcher:
                self._dispatcher.wake()

    async def stop(self) -> None:
        """Take no more requests, answer those that are running, and close."""
        self._stopping = True
        if self._dispatcher:
            await self._dispatcher.finish(_FINISH_SECONDS, reads_too=True)
        self.end(_shutting_down())

    async def _shake_hands(self) -> bool:
        if (text := await self._socket.receive()) is None or self._ended:
            return False
        engine = self._shared.engine
        request_id = None
        try:
            handshake = parse_handshake(text, engine.limits.max_read_size)
            request_id = self._handshake_id = handshake.request_id
            self._knows_keys = handshake.renew is not None
            caller, who = await self._shared.authenticator.sign_in(
                handshake.method, handshake.token, self.address, self._leave, handshake.renew
            )
        except HorizonError as error:
            self.end(error, error.request_id if isinstance(error, MessageError) else request_id)
            return False
        self.caller = caller
        self._dispatcher = Dispatcher(
            engine, caller, self._outbox, self._shared.counts, self._shared.functions, self.address
        )
        answer = self._hold(who) | {"max_message_size": engine.limits.max_message_size}
        if who.key is not None:
            answer["key"] = who.key
        if self._knows_keys and caller.principal.login:
            answer["login"] = caller.principal.login
        self._outbox.send(frames.head(request_id), frames.body(answer))
        return True

    def _hold(self, who: Identity) -> Doc:
        """Go on under this token until it is renewed or expires. Gives what the client is told."""
        self._cancel_timer()
        self._keyed = who.key is not None
        answer = {"token": who.token, "id": who.user_id, "provider": who.provider}
        # A visitor has no rights that could run out, and the stock client cannot reconnect.
        if who.user_id is None or who.expires is None or not self._outbox.open:
            return answer
        now = time.time()
        if self._keyed:
            due = self._shared.authenticator.logins.renews_at(who)
            self._set_timer(max(due - now, _RENEWAL_PAUSE), self._renew)
        else:
            self._set_timer(who.expires - now, self._expire)
        return answer | {"expires_in": round(who.expires - now, 3)}

    def _renew(self) -> None:
        caller = self.caller
        if caller is None or caller.ended:
            return
        if self._shared.engine.ready:
            answer = self._hold(self._shared.authenticator.renew(caller))
            self._outbox.send(frames.head(self._handshake_id), frames.body(answer))
        elif time.time() < caller.principal.claims["exp"]:
            self._set_timer(_RENEWAL_PAUSE, self._renew)  # The login may have ended unheard.
        else:
            self._expire()

    async def _replace_token(self, caller: Caller, dispatcher: Dispatcher, asked: Envelope) -> None:
        """Later requests wait, so they run under the new token."""
        try:
            who = await self._shared.authenticator.replace_token(caller, parse_renewal(asked))
        except HorizonError as error:
            dispatcher.refuse(asked.request_id, error)
        else:
            answer = self._hold(who) | {"state": "complete"}
            self._outbox.send(frames.head(asked.request_id), frames.body(answer))
        # It has all of the connection's watches judged again, so it gets a rate of its own.
        await asyncio.sleep(_REPLACEMENT_PAUSE)

    async def _serve(self) -> None:
        dispatcher, caller = self._dispatcher, self.caller
        most_values = self._shared.engine.limits.max_message_values
        count = 0
        while dispatcher and caller and not self._ended:
            if dispatcher.busy:
                await dispatcher.wait_for_room()
            elif not (count := count + 1) % _MESSAGES_A_TURN:
                await asyncio.sleep(0)  # Messages that are buffered already come without a pause.
            if (text := self._socket.take()) is None:
                text = await self._socket.receive()
            if text is None or self._ended:
                return
            if caller.ended:
                continue  # The close is about to follow, and says why.
            try:
                if len(text) > most_values:
                    await asyncio.to_thread(check_value_count, text, most_values)
                    if self._ended or caller.ended:
                        continue
                envelope = parse_envelope(text)
            except MessageError as error:
                if error.request_id is None:
                    self.end(error)
                else:
                    dispatcher.refuse(error.request_id, error)
                continue
            if self._stopping and envelope.type != "end_subscription":
                dispatcher.refuse(envelope.request_id, _shutting_down())
            elif envelope.type == "renew":
                await self._replace_token(caller, dispatcher, envelope)
            else:
                dispatcher.handle(envelope, len(text))
            del text, envelope  # An idle connection should not hold its last message.

    def _leave(self, reason: HorizonError, deadline: float | None = None) -> None:
        """The caller has ended. Close, once its running writes and calls have been answered.

        One of them may be the very cause, as when users remove their own row. A write that has not
        been committed by now is refused, so the wait lets nothing new happen.
        """
        now = time.monotonic()
        deadline = deadline or now + _LAST_ANSWERS_SECONDS
        writing = self._dispatcher is not None and self._dispatcher.end_reads()
        if writing and now < deadline:
            asyncio.get_running_loop().call_later(_LAST_ANSWERS_POLL, self._leave, reason, deadline)
        else:
            self.end(reason)

    def _set_timer(self, seconds: float, callback: Callable[[], None]) -> None:
        self._timer = asyncio.get_running_loop().call_later(min(seconds, _LONGEST_WAIT), callback)

    def _time_out(self) -> None:
        seconds = self._shared.engine.limits.handshake_timeout
        self.end(HorizonError(Code.HANDSHAKE_TIMEOUT, f"No handshake within {seconds} s."))

    def _expire(self) -> None:
        if self.caller:
            self.caller.end(token_expired())

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    async def _tidy_up(self) -> None:
        self._cancel_timer()
        self._outbox.open = False
        try:
            if self._dispatcher:
                await self._dispatcher.finish(_FINISH_SECONDS, reads_too=False)
        finally:
            if self.caller:
                self._shared.engine.callers.sign_out(self.caller)
                if self._keyed:
                    self._shared.authenticator.note_visit(self.caller)
        self._socket.close(WSCloseCode.OK)
        await self._socket.finish(_CLOSE_SECONDS)


def _shutting_down() -> HorizonError:
    return HorizonError(Code.SHUTTING_DOWN, "Horizon server is shutting down.")
