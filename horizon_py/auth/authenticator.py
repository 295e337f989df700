"""The gateway's one door to tokens and logins.

Each way to log in is imported only when it is configured, which keeps start-up short.
"""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from aiohttp import web

from horizon_py.auth.accounts import ANONYMOUS, PASSWORD, Accounts
from horizon_py.auth.context import Context
from horizon_py.auth.erasing import Eraser
from horizon_py.auth.forms import Form, json_answer, route, switched_off
from horizon_py.auth.logins.guests import Guests
from horizon_py.auth.logins.logins import Logins
from horizon_py.auth.logins.upkeep import Upkeep
from horizon_py.auth.throttle import Throttle
from horizon_py.auth.tokens import claims
from horizon_py.auth.tokens.identity import Identity
from horizon_py.auth.tokens.tokens import ALGORITHM, Tokens
from horizon_py.config.settings import Settings
from horizon_py.engine.engine import Engine
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.tasks import Tasks
from horizon_py.errors import Code, HorizonError, SetupError, quote, unavailable
from horizon_py.query.values import Doc

if TYPE_CHECKING:
    from horizon_py.auth.oauth.oauth import OAuthLogin
    from horizon_py.auth.passwords.credentials import Credentials
    from horizon_py.auth.tokens.issuers import Issuer

_log = logging.getLogger(__name__)

_HOUR = 3600
_PASSWORD_ROUTES = (
    *("signup", "login", "change_password"),
    *("request_reset", "reset_password", "request_verification", "verify_email"),
)


class Authenticator:
    """Turns handshakes and bearer tokens into callers, renews them, and serves the login routes."""

    def __init__(
        self, settings: Settings, engine: Engine, client_address: Callable[[web.Request], str]
    ) -> None:
        if settings.token_secret is None:
            raise SetupError(
                "No token_secret set! Set it in .hz/secrets.toml, as HZ_TOKEN_SECRET or with "
                "--token-secret. `hz init` makes one."
            )
        self._settings = settings
        self._engine = engine
        self._tasks = Tasks()
        self._refusals_logged = Throttle(1, _HOUR)
        self._tokens = tokens = Tokens(settings.token_secret, settings.token_lifetime)
        self._accounts = accounts = Accounts(engine.documents, settings.limits.max_signups)
        self.logins = logins = Logins(settings, tokens, engine.documents, engine.callers)
        self._eraser = engine.callers.removals = Eraser(engine.documents)
        self.upkeep = Upkeep(engine, logins, accounts)
        self._guests = guests = Guests(settings, tokens, logins)
        context = Context(
            settings, tokens, accounts, logins, guests, client_address, engine.may_log_in
        )
        self._providers: dict[str, OAuthLogin] = {}
        self._issuers: dict[str, Issuer] = {}
        self._credentials: Credentials | None = None
        off = switched_off("Password logins are not allowed: allow_passwords is off.")
        self._routes = dict.fromkeys(_PASSWORD_ROUTES, off)
        self._routes["logout"] = route(Form, self._log_out)
        self._routes["guest_ticket"] = route(Form, self._guest_ticket)
        if settings.auth:
            from horizon_py.auth.oauth import oauth

            self._providers = oauth.read_logins(context)
            logins.oauth_providers = {provider.name for provider in self._providers.values()}
        if settings.jwt:
            from horizon_py.auth.tokens import issuers

            self._issuers = issuers.read_issuers(settings, tokens, accounts)
        if settings.allow_passwords:
            from horizon_py.auth.passwords import credentials, passwords, recovery

            self._credentials = credentials.Credentials(engine.documents, accounts)
            by_password = passwords.Passwords(context, self._credentials)
            by_mail = recovery.Recovery(context, by_password, engine.documents, engine.tasks)
            self._routes |= by_password.routes() | by_mail.routes()

    def start(self) -> None:
        """Begin the upkeep of logins, which goes on until `close`."""
        self._tasks.start(self.upkeep.run(self._settings.login_lifetime))
        self._tasks.start(self.upkeep.sweep_when(self._eraser.sweep_wanted))

    async def sign_in(
        self,
        method: str,
        token: str | None,
        address: str,
        on_end: Callable[[HorizonError], None] = lambda _: None,
        renew: str | bool | None = None,
    ) -> tuple[Caller, Identity]:
        """`renew` is the login's key, or whether one is wanted. The caller must be signed out."""
        if not self._engine.ready:
            raise unavailable()
        who = self.logins.fresh(await self._identify(method, token, address, renew))
        callers = self._engine.callers
        grant = self.logins.grant(who)
        caller = await callers.sign_in(who.user_id, who.provider, who.claims, on_end, grant)
        try:
            self.logins.check_lifetime(caller)
            if who.provider == PASSWORD and "name" not in caller.principal.login:
                await self.upkeep.name_users()
            if renew is True and who.key is None:
                who = await self.logins.exchange(caller, who)
                callers.renew(caller, who.provider, who.claims)
            if who.key is not None:
                self.note_visit(caller)
            if caller.ended is not None:
                raise caller.ended
        except BaseException:
            callers.sign_out(caller)
            raise
        return caller, who

    def renew(self, caller: Caller) -> Identity:
        """Give a caller that has shown its key a new token. The engine must be ready."""
        who = self.logins.renew(caller)
        self._engine.callers.renew(caller, who.provider, who.claims)
        self.note_visit(caller)
        return who

    async def replace_token(self, caller: Caller, token: str) -> Identity:
        """Let a caller go on under another token of its user, such as an issuer's next one."""
        new, who = await self.sign_in("token", token, "")
        self._engine.callers.sign_out(new)
        if new.key != caller.key:
            raise HorizonError(Code.LOGIN_REFUSED, "This token is another user's. Connect anew.")
        caller.grant = new.grant
        self._engine.callers.renew(caller, who.provider, who.claims)
        return who

    def note_visit(self, caller: Caller) -> None:
        """For a caller that has shown its key, when it comes, renews and goes."""
        if self._engine.ready and caller.ended is None and self.logins.is_visit_due(caller):
            self._engine.tasks.start(self._visit(caller))

    def add_routes(self, app: web.Application) -> None:
        app.router.add_get("/horizon/auth_methods", self._list_methods)
        for provider in self._providers.values():
            app.router.add_get(provider.route, provider.handle, allow_head=False)
            app.router.add_post(provider.route, provider.handle_post)
        for name, handler in self._routes.items():
            app.router.add_post(f"/horizon/{name}", handler)

    async def close(self) -> None:
        await self._tasks.stop()
        self._engine.callers.removals = None
        await self._eraser.close()
        for provider in self._providers.values():
            await provider.close()
        for issuer in self._issuers.values():
            await issuer.close()
        if self._credentials is not None:
            await self._credentials.close()

    async def _identify(
        self, method: str, token: str | None, address: str, renew: str | bool | None
    ) -> Identity:
        if method == "token":
            return await self._verify(token or "", renew if isinstance(renew, str) else None)
        if method == "unauthenticated":
            if not self._settings.allow_unauthenticated:
                raise HorizonError(Code.LOGIN_REFUSED, self._turn_away(method))
            return self._tokens.issue(None, method)
        if method == ANONYMOUS:
            if not self._settings.allow_anonymous:
                raise HorizonError(Code.LOGIN_REFUSED, self._turn_away(method))
            self._accounts.count_signup(address)
            return await self._accounts.create_anonymous(
                lambda user_id: self.logins.begin(user_id, method, renewable=bool(renew))
            )
        raise HorizonError(Code.PROTOCOL, f"Unknown handshake method {quote(method)}")

    async def _verify(self, text: str, key: str | None) -> Identity:
        token = claims.parse(text)
        # The unverified `iss` only picks whose keys must vouch for the token.
        issuer = token.claims.get("iss")
        if isinstance(issuer, str) and issuer in self._issuers:
            return await self._issuers[issuer].verify(token)
        if issuer is not None and token.algorithm != ALGORITHM:
            raise claims.bad_token("invalid algorithm, and no [jwt] table has the token's issuer")
        identity = self.logins.identify(token, key)
        if identity.user_id is None and not self._settings.allow_unauthenticated:
            # Worded so that the stock client drops the token, and can then log in another way.
            raise claims.bad_token(self._turn_away("unauthenticated"))
        return identity

    def _turn_away(self, method: str) -> str:
        """Horizon 2.0's words for the client. Only the operator's log names the option."""
        if self._refusals_logged.take(method):
            _log.warning(
                "An %s connection was refused. To let such clients in, set allow_%s = true. "
                "This is logged at most once an hour.",
                method,
                method,
            )
        return f"{method.capitalize()} connections are not allowed."

    async def _visit(self, caller: Caller) -> None:
        try:
            await self.logins.visit(caller)
        except HorizonError as error:
            _log.debug("A visit went unrecorded, and the next renewal will count: %s", error)

    async def _log_out(self, form: Form, request: web.Request) -> Doc:
        if form.token is None:
            raise claims.bad_token("jwt must be provided")
        await self.logins.end(form.token, form.key)
        return {}

    async def _guest_ticket(self, form: Form, request: web.Request) -> web.Response:
        guest = await self._guests.find(form.token, form.key)
        ticket = None if guest is None else self._guests.ticket(guest)
        response = json_answer({"ticket": ticket})
        if ticket is not None:
            self._guests.mark_browser(response, ticket)
        return response

    async def _list_methods(self, request: web.Request) -> web.Response:
        prefix = self._settings.public_path
        routes = {name: prefix + provider.route for name, provider in self._providers.items()}
        return web.json_response(routes)
