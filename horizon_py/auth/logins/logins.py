"""A login is one row, which each of its tokens names. Removing the row ends them all.

Its key renews those tokens. The key is a keyed hash of the login's id, so it is stored nowhere, and
it never changes, so tabs cannot race for it and a lost answer loses nothing.

A token from Horizon 2.0 or from an earlier version names no login. It implies one, whose id is its
own hash. That login gets a row when it gets a key, and keeps one, marked `ended`, from its logout
until the token expires.
"""

import asyncio
import hashlib
import hmac
import secrets
import time
from collections.abc import Collection
from typing import Final

from horizon_py.auth.accounts import ANONYMOUS, PASSWORD
from horizon_py.auth.erasing import Removal, erase
from horizon_py.auth.rows import revise
from horizon_py.auth.tokens.claims import Unverified, bad_token, parse, token_expired
from horizon_py.auth.tokens.identity import Identity
from horizon_py.auth.tokens.tokens import Tokens, base64url
from horizon_py.config.settings import Settings
from horizon_py.engine.state.callers import Caller, Callers
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.grants import Grant, account_id, login_ended, login_id
from horizon_py.errors import HorizonError
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import LOGINS, Change

CLAIM: Final = "hz_login"

_DAY = 86400
_USUAL_DAYS = 30
_GUEST_DAYS = 400
_EXCHANGE_SECONDS = 60
_ID_BYTES = 16
_LONGEST_ID = 32
_PLAIN_CLAIMS = {"id", "provider", "iat", "exp"}


class Logins:
    """Begins, renews and ends the logins of this server's own ways in."""

    def __init__(
        self, settings: Settings, tokens: Tokens, documents: Documents, callers: Callers
    ) -> None:
        self._settings = settings
        self._tokens = tokens
        self._documents = documents
        self._callers = callers
        self._secret = tokens.derive_key("renewing logins")
        self.oauth_providers: Collection[str] = ()

    async def begin(self, user_id: Json, provider: str, *, renewable: bool) -> Identity:
        if self._callers.removals:
            await self._callers.removals.wait_for(user_id)
        login = secrets.token_urlsafe(_ID_BYTES)
        who = self._issue(user_id, provider, login, renewable=renewable)
        now = time.time()
        row = {"id": login_id(user_id, login), "user_id": user_id, "provider": provider}
        row |= {"began": now} | ({"seen": now} if renewable else {"until": who.expires})
        await self._documents.commit(LOGINS, Change(None, row))
        return who

    def identify(
        self, token: Unverified, key: str | None = None, *, to_end: bool = False
    ) -> Identity:
        """Who a token of this server says it is. With its login's key, it may have expired."""
        who = self._tokens.verify(token, renewable=key is not None)
        login = self._login_of(who)
        if not (to_end or self._renews(who.provider)):
            key = None
        if login is None or key is None or not _same(key, self._key(login)):
            if who.expires is not None and who.expires <= time.time():
                raise login_ended() if login else token_expired()
            key = None
        return Identity(who.user_id, who.provider, who.claims, who.token, who.expires, login, key)

    def grant(self, who: Identity) -> Grant:
        stored = who.key is not None or (who.login is not None and CLAIM in who.claims)
        return Grant(who.login, stored)

    async def holder(self, token: str | None, key: str | None) -> Caller:
        """Whose token this is, if it counts at this moment. The caller is not kept in step."""
        who = self.identify(parse(token or ""), key)
        if who.user_id is None:
            raise bad_token("a visitor is not logged in")
        caller = await self._callers.sign_in(
            who.user_id, who.provider, who.claims, lambda _: None, self.grant(who)
        )
        self._callers.sign_out(caller)
        self.check_lifetime(caller)
        return caller

    def check_lifetime(self, caller: Caller) -> None:
        seen = caller.grant and caller.grant.seen
        if seen and self._lapses_at(seen, caller.principal.provider) <= time.time():
            raise login_ended()

    def fresh(self, who: Identity) -> Identity:
        """The same token while more than half of its life is left, or if it has no key."""
        if (
            who.key is None
            or who.login is None
            or (self.renews_at(who) > time.time() and CLAIM in who.claims)
        ):
            return who
        return self._issue(who.user_id, who.provider, who.login, renewable=True)

    def renews_at(self, who: Identity) -> float:
        return (who.expires or 0) - self._token_lifetime(who.provider) / 2

    def renew(self, caller: Caller) -> Identity:
        """A new token for a caller that has shown its key."""
        if caller.grant is None or caller.grant.login is None:
            raise ValueError("the caller has no login")
        old = caller.principal
        return self._issue(old.id, old.provider, caller.grant.login, renewable=True)

    def is_visit_due(self, caller: Caller) -> bool:
        seen = caller.grant and caller.grant.seen
        return bool(seen and time.time() - seen > self._slack(caller.principal.provider))

    async def visit(self, caller: Caller) -> None:
        """Record that the login is in use. Most visits are too close to the last to count."""
        if caller.grant and caller.grant.login and self.is_visit_due(caller):
            row_id = login_id(caller.principal.id, caller.grant.login)
            row = await self._documents.get(LOGINS, row_id)
            if row is not None and not row.get("ended"):
                # If this fails, another tab has done the same, or the login has ended.
                await self._documents.commit(LOGINS, Change(row, {**row, "seen": time.time()}))

    async def exchange(self, caller: Caller, who: Identity) -> Identity:
        """Give a key to a login that has had none, if it may have one.

        For a minute, all who ask get it: they are tabs that open together, or the answer was lost.
        After that, a copy of the token is only a token.
        """
        grant, login, now = caller.grant, who.login, time.time()
        if grant is None or login is None or not self._renews(who.provider):
            return who
        implied = CLAIM not in who.claims
        if not implied and who.provider == PASSWORD:
            return who  # It could have asked when it logged in.

        def keyed(row: Doc | None) -> Doc | None:
            row = _implied_row(who) if row is None and implied else row
            if row is None or "seen" in row or row.get("ended"):
                return row
            return {**row, "seen": now, "exchanged": now}

        row_id = login_id(who.user_id, login)
        row = await revise(self._documents, row_id, keyed)
        if implied and not grant.outlasts_account(
            await self._documents.get(LOGINS, account_id(who.user_id))
        ):
            # Whoever ended the user's logins meanwhile may have looked before the row was there.
            await revise(self._documents, row_id, lambda _: None)
            raise login_ended()
        if row is None or not grant.outlasts_login(row):
            raise login_ended()
        if now - row.get("exchanged", 0) > _EXCHANGE_SECONDS:
            return who
        grant.stored = True
        return self._issue(who.user_id, who.provider, login, renewable=True)

    async def end(self, token: str | None, key: str | None) -> None:
        """End the token's login, if it has one and still counts."""
        try:
            who = self.identify(parse(token or ""), key, to_end=True)
        except HorizonError:
            return

        def ended(row: Doc | None) -> Doc | None:
            row = _implied_row(who) if row is None and CLAIM not in who.claims else row
            if row is None or not row.get("implied") or row["until"] <= time.time():
                return None
            return {name: value for name, value in row.items() if name != "seen"} | {"ended": True}

        if who.login is not None:
            await revise(self._documents, login_id(who.user_id, who.login), ended)

    async def erase_removed(self, user_id: Json) -> None:
        """Before a removed user is made again, in case no gateway heard of the removal."""
        await erase(self._documents, [Removal(user_id, time.time())])

    async def is_live(self, user_id: Json, login: str | None, stored: bool, issued: float) -> bool:
        """Whether a login that counted at the time `issued` still does."""
        row, account = await asyncio.gather(
            self._documents.get(LOGINS, login_id(user_id, login or "")),
            self._documents.get(LOGINS, account_id(user_id)),
        )
        return Grant(login, stored).admit(account, row, issued)

    def is_over(self, row: Doc) -> bool:
        """Whether no token or key depends on the row any longer."""
        lapses = self._lapses_at(row["seen"], row["provider"]) if "seen" in row else 0
        until: float = row.get("until", 0)
        return max(lapses, until) <= time.time()

    def _issue(
        self, user_id: Json, provider: str | None, login: str, *, renewable: bool
    ) -> Identity:
        lifetime = self._token_lifetime(provider) if renewable else None
        who = self._tokens.issue(user_id, provider, lifetime, **{CLAIM: login})
        return who._replace(login=login, key=self._key(login) if renewable else None)

    def _login_of(self, who: Identity) -> str | None:
        if who.user_id is None:
            return None
        if CLAIM in who.claims:
            login = who.claims[CLAIM]
            if (
                not (isinstance(login, str) and login.isascii() and login.isprintable())
                or not 0 < len(login) <= _LONGEST_ID
            ):
                raise bad_token(f"invalid {CLAIM} value")
            return login
        ours = who.provider in (ANONYMOUS, PASSWORD) or who.provider in self.oauth_providers
        if ours and who.claims.keys() == _PLAIN_CLAIMS:
            # Without the signature, which can be spelt in more than one way.
            signed = who.token.rpartition(".")[0]
            return base64url(hashlib.sha256(signed.encode()).digest()[:_ID_BYTES])
        return None

    def _renews(self, provider: str | None) -> bool:
        """Not once the way in is turned off, except for guests, who have no other way back."""
        if provider == PASSWORD:
            return self._settings.allow_passwords
        return provider == ANONYMOUS or provider in self.oauth_providers

    def _key(self, login: str) -> str:
        return hashlib.blake2b(login.encode(), key=self._secret, digest_size=32).hexdigest()

    def _lifetime(self, provider: Json) -> int:
        days = _GUEST_DAYS if provider == ANONYMOUS else _USUAL_DAYS
        return self._settings.login_lifetime or days * _DAY

    def _token_lifetime(self, provider: Json) -> int:
        """No token outlives its login, and an open page renews before the login lapses."""
        return min(self._settings.token_lifetime, self._lifetime(provider))

    def _slack(self, provider: Json) -> float:
        """How far the recorded visit may lag, so that a wave of reconnects writes nothing."""
        return min(self._lifetime(provider) / 20, _DAY)

    def _lapses_at(self, seen: float, provider: Json) -> float:
        return seen + self._lifetime(provider) + self._slack(provider)


def _implied_row(who: Identity) -> Doc:
    row = {"user_id": who.user_id, "provider": who.provider, "began": time.time()}
    return row | {"implied": True, "until": who.expires}


def _same(given: str, key: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, key)
