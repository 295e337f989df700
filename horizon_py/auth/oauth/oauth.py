"""The route of an `[auth.NAME]` provider. As in Horizon 2.0, it is also the callback.

Whatever happens, the browser ends up at `auth_redirect`, with `horizon_token` or `horizon_error`.
"""

import logging
import re
from urllib.parse import parse_qsl, urlsplit

from aiohttp import web

from horizon_py.auth.context import Context
from horizon_py.auth.forms import small_body
from horizon_py.auth.oauth import apple
from horizon_py.auth.oauth.attempt import LIFETIME, Attempt
from horizon_py.auth.oauth.code_flow import Provider
from horizon_py.auth.oauth.openid import OpenIdProvider
from horizon_py.auth.oauth.services import SERVICES, ServiceProvider
from horizon_py.auth.options import Table, suggest
from horizon_py.auth.remote import ProviderError
from horizon_py.auth.throttle import Throttle, network_of
from horizon_py.auth.urls import app_address, origin_of, with_query
from horizon_py.config.hosts import is_loopback
from horizon_py.errors import Code, HorizonError, SetupError, quote

_log = logging.getLogger(__name__)

_PATH = re.compile(r"[\w-][\w/-]{0,31}", re.ASCII)
_HOST = re.compile(r"([\w.-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(:[0-9]{1,5})?", re.ASCII)
_OTHER_PROVIDERS = ("anonymous", "unauthenticated", "password")
_OTHER_ROUTES = (
    *("auth_methods", "signup", "login", "logout", "guest_ticket", "change_password"),
    *("request_reset", "reset_password", "request_verification", "verify_email"),
    *("healthz", "readyz", "metrics", "console"),
)
_CALLBACK_FIELDS = ("code", "state", "error", "error_description")
_CALLBACKS_A_MINUTE = 120
_DENIED = "access_denied"
# Horizon 2.0's words, which apps may match.
_EXPIRED = "session expired"
_PROVIDER_FAILED = "oauth provider error"


class OAuthLogin:
    """Sends the browser to one provider, and logs in whoever comes back."""

    def __init__(self, table: Table, context: Context) -> None:
        self._provider = _read_provider(table)
        # Horizon 2.0 names a provider by its path, in tokens and in logins.
        self.name = _read_path(table)
        self.route = f"/horizon/{self.name}"
        self._title = table.title
        self._context = context
        self._key = context.tokens.derive_key(f"logins through {self.name}")
        self._callbacks = Throttle(_CALLBACKS_A_MINUTE, 60)

    async def handle(self, request: web.Request) -> web.Response:
        callback = self._public_url(request) + self.route
        secure = callback.startswith("https:")
        # With this prefix, browsers let no sibling domain plant the cookie.
        cookie = f"{'__Host-' if secure else ''}hz_login_{self.name.replace('/', '.')}"
        if request.query.keys() & {"code", "state", "error"}:
            return await self._finish(request, cookie, secure)
        guest = request.query.get("guest")
        attempt = Attempt(self._key, callback, self._return_to(request), guest=guest)
        if guest is not None and not self._context.guests.may_use(request, guest):
            # Going on without the guest would leave their data behind.
            return _redirect(with_query(attempt.return_to, {"horizon_error": _EXPIRED}))
        try:
            response = _redirect(await self._provider.login_url(attempt))
        except ProviderError as error:
            # Whoever fetched the provider's document has logged why that failed.
            _log.debug("%s: a login could not begin: %s", self._title, error)
            return _redirect(with_query(attempt.return_to, {"horizon_error": _PROVIDER_FAILED}))
        response.set_cookie(
            cookie, attempt.cookie, max_age=LIFETIME, secure=secure, httponly=True, samesite="Lax"
        )
        return response

    async def handle_post(self, request: web.Request) -> web.Response:
        """A callback with `response_mode=form_post`, which is sent on to `handle`.

        A browser leaves the login's cookie out of another site's POST, but not out of this GET.
        """
        try:
            form = dict(parse_qsl((await small_body(request)).decode(errors="replace")))
        except HorizonError:
            form = {}
        # With a state, even an empty one, the GET cannot begin a new login.
        query = {"state": ""} | {name: form[name] for name in _CALLBACK_FIELDS if name in form}
        return _redirect(with_query(self._public_url(request) + self.route, query), status=303)

    async def close(self) -> None:
        await self._provider.close()

    async def _finish(self, request: web.Request, cookie: str, secure: bool) -> web.Response:
        state = request.query.get("state", "")
        attempt = Attempt.resume(self._key, request.cookies.get(cookie, ""), state)
        if attempt is None:
            # Some providers leave the state out of a refusal. But anybody could have sent this, so
            # none of its own words are passed on, and a login under way keeps its cookie.
            reason = _DENIED if request.query.get("error") == _DENIED else _EXPIRED
            return _redirect(
                with_query(app_address(self._context.settings), {"horizon_error": reason})
            )
        try:
            outcome = {"horizon_token": await self._log_in(request, attempt)}
        except ProviderError as error:
            _log.warning("%s: a login failed: %s", self._title, error)
            outcome = {"horizon_error": _PROVIDER_FAILED}
        except HorizonError as error:
            _log.info("%s: a login was refused: %s", self._title, quote(error.message))
            outcome = {"horizon_error": error.message}
        response = _redirect(with_query(attempt.return_to, outcome))
        response.del_cookie(cookie, secure=secure, httponly=True, samesite="Lax")
        return response

    async def _log_in(self, request: web.Request, attempt: Attempt) -> str:
        query, context = request.query, self._context
        if "error" in query or not query.get("code"):
            reason = query.get("error_description") or query.get("error") or _PROVIDER_FAILED
            raise HorizonError(Code.LOGIN_REFUSED, reason[:200])
        if not self._callbacks.take(network_of(context.client_address(request))):
            raise HorizonError(Code.RATE_LIMITED, "Too many logins from this address. Try later.")
        subject = await self._provider.identify(attempt, query["code"])
        guest = None if attempt.guest is None else await context.guests.redeem(attempt.guest)
        way = await context.accounts.find_or_add(self.name, subject, guest)
        user = await context.accounts.user_of(way)
        if user is None:
            # As in Horizon 2.0, a deleted user who logs in again is made anew.
            await context.logins.erase_removed(way["user_id"])
            user = await context.accounts.restore_user(way)
        await context.accounts.note(user["id"], email=subject.email)
        # No key goes into an address, where logs would keep it. The client asks for it next.
        return (await context.log_in(user, self.name, renewable=False)).token

    def _public_url(self, request: web.Request) -> str:
        if self._context.settings.public_url is not None:
            return self._context.settings.public_url.rstrip("/")
        host = _HOST.fullmatch(request.headers.get("Host", ""))
        if host is None:
            raise web.HTTPBadRequest(text="The Host header is missing or not valid.")
        # Providers take plain http for localhost only. Elsewhere, a proxy has ended the TLS.
        plain = not request.secure and is_loopback(host[1], subdomains=True)
        return f"{'http' if plain else 'https'}://{host[0]}"

    def _return_to(self, request: web.Request) -> str:
        """`auth_redirect`. A bare path is on the listed origin that the user came from, if any."""
        settings = self._context.settings
        target = settings.auth_redirect
        origin = origin_of(request.headers.get("Referer", ""))
        is_path = target.startswith("/") and not target.startswith("//")
        # "*" has no origin, so it matches nothing: any site could otherwise collect tokens.
        if is_path and origin is not None:
            local = settings.dev and is_loopback(urlsplit(origin).hostname or "", subdomains=True)
            if local or origin in map(origin_of, settings.allowed_origins):
                return origin + target
        return app_address(settings)


def read_logins(context: Context) -> dict[str, OAuthLogin]:
    if not context.settings.auth_redirect.isprintable():
        raise SetupError("auth_redirect must be a URL or a path, without control characters.")
    logins: dict[str, OAuthLogin] = {}
    for name, values in context.settings.auth.items():
        table = Table("auth", name, values, context.settings.places)
        login = OAuthLogin(table, context)
        if any(other.route == login.route for other in logins.values()):
            raise table.error(f"another provider is at {login.route}. Change `path`.")
        logins[name] = login
    return logins


def _read_provider(table: Table) -> Provider:
    if "issuer" in table:
        return OpenIdProvider(table)
    if table.name in SERVICES:
        return ServiceProvider(table)
    if table.name == "apple":
        raise table.error(f'add `issuer = "{apple.ISSUER}"`.')
    raise table.error(
        f"Unrecognized auth provider {quote(table.name)}. {suggest(table.name, SERVICES)} "
        "Any other OpenID Connect provider needs an `issuer`."
    )


def _read_path(table: Table) -> str:
    path = table.text("path") if "path" in table else table.name
    if not _PATH.fullmatch(path):
        raise table.error("`path` has 1 to 32 letters, digits, `_`, `-` and `/`, and no `/` first.")
    if path.partition("/")[0] in (*_OTHER_PROVIDERS, *_OTHER_ROUTES):
        raise table.error(f"the server itself uses {quote(path)}. Choose another name or `path`.")
    return path


def _redirect(url: str, status: int = 302) -> web.Response:
    headers = {"Location": url, "Cache-Control": "no-store", "Referrer-Policy": "no-referrer"}
    return web.Response(status=status, headers=headers)
