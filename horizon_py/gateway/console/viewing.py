"""View as: an admin's socket, whose watches the engine judges as somebody else's.

No token of that user is ever made. The socket can only watch, is under the stored rules even where
they are not enforced, and leaves no trace in the user's logins or in the record of refusals.
"""

import time
from collections.abc import Callable
from typing import Any

import msgspec

from horizon_py.config.settings import Settings
from horizon_py.engine.state.callers import Caller, OpenWatch
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import Code, HorizonError
from horizon_py.gateway.dispatch import Counts, Dispatcher, Output
from horizon_py.gateway.session import Session, Shared
from horizon_py.gateway.websocket import WebSocket
from horizon_py.protocol.messages import Envelope
from horizon_py.query.documents import clean
from horizon_py.query.requests import Invocation, Read, Write
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.judge.access import Refusal
from horizon_py.rules.judge.nearest import nearest_rule
from horizon_py.rules.model.principal import ADMIN, Principal

_WATCHING = ("subscribe", "end_subscription", "keepalive")


class Subject(msgspec.Struct):
    """Whom to view as. `provider` and `claims` stand for what their token would say."""

    id: Any = None
    """None for a visitor."""
    provider: str | None = None
    claims: dict[str, Any] = {}


def read_subject(text: str, settings: Settings) -> Subject:
    """From its JSON in hexadecimal, which no proxy takes for more than one part of a path."""
    try:
        given = clean(msgspec.json.decode(bytes.fromhex(text)), settings.limits.max_nesting)
        return msgspec.convert(given, Subject)
    except (ValueError, RecursionError) as error:
        raise HorizonError(Code.BAD_REQUEST, f"Malformed subject: {error}") from None


class _StoredGuard(Guard):
    """Judges by the stored rules, and tells the reason for a refusal instead of recording it."""

    @property
    def ruleset(self) -> Ruleset:
        return self.catalog.stored_rules

    def refuse(
        self, refusal: Refusal, principal: Principal, request: Read | Write | Invocation
    ) -> HorizonError:
        reason = refusal.reason or nearest_rule(self.ruleset, principal, request)
        return HorizonError(refusal.error.code, reason)


class _WatchesOnly(Dispatcher):
    """Refuses all but watches, and leaves the gateway's counts alone."""

    __slots__ = ("_guard",)

    def __init__(self, shared: Shared, viewed: Caller, outbox: Output) -> None:
        engine = shared.engine
        super().__init__(engine, viewed, outbox, Counts(), shared.functions, address="")
        self._guard = _StoredGuard(engine.catalog, engine.guard.sandbox, engine.refusals)

    def handle(self, envelope: Envelope, size: int) -> None:
        if envelope.type in _WATCHING:
            super().handle(envelope, size)
        else:
            error = HorizonError(Code.NOT_PERMITTED, "View as can only watch.")
            self.refuse(envelope.request_id, error)

    def _watch(self, read: Read, reply: Reply) -> OpenWatch:
        return self._engine.watch(self._caller, read, reply, self._guard)


class _Sentry:
    """Stands among a caller's watches, to hear when its user or the rules have changed."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check

    def authorize(self) -> None:
        self._check()

    def close(self) -> None:
        """It holds nothing."""


class ViewingSession(Session):
    """Its handshake and its token are the admin's, and it ends when they are one no longer."""

    __slots__ = ("_settings", "_subject", "_viewed")

    def __init__(
        self,
        shared: Shared,
        socket: WebSocket,
        address: str,
        *,
        subject: Subject,
        settings: Settings,
    ) -> None:
        super().__init__(shared, socket, address)
        self._subject = subject
        self._settings = settings
        self._viewed: Caller | None = None

    async def _shake_hands(self) -> bool:
        if not await super()._shake_hands() or (admin := self.caller) is None:
            return False
        admin.watches.add(_Sentry(self._check))
        self._check()
        if self._ended:
            return False
        try:
            self._viewed = viewed = await self._sign_in_subject()
        except HorizonError as error:
            self._give_up(error)
            return False
        viewed.watches.add(_Sentry(self._check))
        self._dispatcher = _WatchesOnly(self._shared, viewed, self._outbox)
        self._check()
        return True

    async def _sign_in_subject(self) -> Caller:
        user_id, provider = self._subject.id, self._subject.provider
        if user_id is None:
            if not self._settings.allow_unauthenticated:
                message = "Visitors cannot connect, since allow_unauthenticated is off."
                raise HorizonError(Code.LOGIN_REFUSED, message)
            provider = "unauthenticated"
        # A token of this very second would count as ended, had the user just been logged out.
        issued = int(time.time()) + 1
        own = {"id": user_id, "provider": provider, "iat": issued}
        claims = {"exp": issued + self._settings.token_lifetime} | self._subject.claims | own
        viewed = await self._shared.engine.callers.sign_in(user_id, provider, claims, self._give_up)
        viewed.grant = None  # It rests on no login, so logging the user out does not end it.
        return viewed

    def _check(self) -> None:
        rules = self._shared.engine.catalog.stored_rules
        if self.caller is None or ADMIN not in self.caller.principal.groups:
            self.end(HorizonError(Code.LOGIN_REFUSED, "View as is for admins."))
        elif self._viewed and not rules.may_log_in(self._viewed.principal):
            self.end(HorizonError(Code.LOGIN_REFUSED, "This user is not allowed to log in."))

    def _give_up(self, error: HorizonError) -> None:
        """Under its own code, a client would take the subject's trouble for its token's."""
        self.end(error if error.retry else HorizonError(Code.LOGIN_REFUSED, error.message))

    async def _tidy_up(self) -> None:
        try:
            await super()._tidy_up()
        finally:
            if self._viewed:
                self._shared.engine.callers.sign_out(self._viewed)
