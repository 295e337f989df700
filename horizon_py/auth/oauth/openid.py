"""Any OpenID Connect provider, found through its issuer's discovery document."""

import logging
from typing import NamedTuple
from urllib.parse import urlsplit

from horizon_py.auth.accounts import Subject
from horizon_py.auth.oauth import apple
from horizon_py.auth.oauth.attempt import Attempt
from horizon_py.auth.oauth.code_flow import CodeFlow, Credentials, token_in
from horizon_py.auth.options import Table
from horizon_py.auth.remote import Client, ProviderError, Published
from horizon_py.auth.tokens import claims
from horizon_py.auth.tokens.signing_keys import KeySet
from horizon_py.auth.urls import is_multi_tenant, is_protected
from horizon_py.errors import HorizonError, quote
from horizon_py.query.values import Doc, Json

_log = logging.getLogger(__name__)

_TENANT = "{tenantid}"
_ONLY_BY_NAME = {
    "facebook": "its discovery document has no token endpoint",
    "linkedin": "it refuses PKCE, and leaves the nonce out of its ID tokens",
}


class _Discovery(NamedTuple):
    issuer: str
    flow: CodeFlow
    jwks_url: str
    userinfo_url: str | None
    """None unless it can be asked for an address."""


class OpenIdProvider:
    """A provider that says who the user is in a signed ID token."""

    def __init__(self, table: Table) -> None:
        self._issuer = table.url("issuer").rstrip("/")
        is_apple = self._issuer == apple.ISSUER
        table.allow_only("issuer", "id", "secret", "path", *(apple.KEYS if is_apple else ()))
        host = f".{urlsplit(self._issuer).hostname}"
        for name, cause in _ONLY_BY_NAME.items():
            if host.endswith(f".{name}.com"):
                raise table.error(
                    f"this `issuer` cannot work: {cause}. Use [auth.{name}] with no `issuer`."
                )
        if host == ".login.microsoftonline.com" and not self._issuer.endswith("/v2.0"):
            raise table.error(
                "this `issuer` cannot work: its tokens name sts.windows.net. End it with /v2.0."
            )
        self._app = Credentials(
            table.text("id"), table.text("secret") if "secret" in table else None
        )
        signs_secrets = self._app.secret is None or any(key in table for key in apple.KEYS)
        self._apple_key = apple.AppleKey(table) if is_apple and signs_secrets else None
        # Apple refuses a request for the address unless it may POST its answer.
        self._response_mode = {"response_mode": "form_post"} if is_apple else {}
        self._client = Client()
        self._discovery = Published(
            self._client, f"{self._issuer}/.well-known/openid-configuration", self._parse_discovery
        )
        # By URL, so that a login under way keeps its keys if the provider moves them.
        self._keys: dict[str, KeySet] = {}

    async def login_url(self, attempt: Attempt) -> str:
        found = await self._discovery.get()
        return found.flow.login_url(self._app, attempt, nonce=attempt.nonce, **self._response_mode)

    async def identify(self, attempt: Attempt, code: str) -> Subject:
        found = await self._discovery.get()
        app = self._apple_key.credentials() if self._apple_key else self._app
        tokens = await found.flow.redeem(self._client, app, attempt, code)
        text = token_in(tokens, "id_token")
        if found.jwks_url not in self._keys:
            self._keys[found.jwks_url] = KeySet(self._client, found.jwks_url)
        try:
            token = claims.parse(text)
            await self._keys[found.jwks_url].check(token)
            issuer = found.issuer.replace(_TENANT, str(token.claims.get("tid")))
            subject, _ = claims.check_subject(token.claims, issuer, (self._app.id,))
        except HorizonError as error:
            raise ProviderError(f"its ID token was refused: {error.message}") from error
        if token.claims.get("azp", self._app.id) != self._app.id:
            raise ProviderError("its ID token was issued to another client")
        if token.claims.get("nonce") != attempt.nonce:
            raise ProviderError("its ID token has the nonce of another login")
        about = token.claims
        if found.userinfo_url and not about.keys() >= {"email", "email_verified"}:
            about = await self._ask_userinfo(found.userinfo_url, tokens, subject)
        if _TENANT in found.issuer:
            subject = f"{token.claims.get('tid')}/{subject}"  # It is unique only in its tenant.
        return Subject(subject, email=claims.verified_email(about))

    async def close(self) -> None:
        await self._discovery.close()
        for keys in self._keys.values():
            await keys.close()
        await self._client.close()

    async def _ask_userinfo(self, url: str, tokens: Doc, subject: str) -> Doc:
        """The standard lets an issuer give the address only here. A failure keeps nobody out."""
        try:
            headers = {"Authorization": f"Bearer {token_in(tokens, 'access_token')}"}
            answer = await self._client.ask(url, headers=headers)
            if answer.get("sub") != subject:
                raise ProviderError("userinfo describes another `sub` than the ID token")
        except ProviderError as error:
            _log.warning("A login goes on without an address: %s", error)
            return {}
        return answer

    def _parse_discovery(self, document: Doc) -> _Discovery:
        issuer = document.get("issuer")
        if not isinstance(issuer, str) or not self._is_own(issuer.rstrip("/")):
            raise ProviderError(f"{quote(self._issuer)} calls itself {quote(issuer)}")
        has_email = "email" in _listed(document, "scopes_supported")
        flow = CodeFlow(
            self._endpoint(document, "authorization_endpoint"),
            self._endpoint(document, "token_endpoint"),
            scope="openid email" if has_email else "openid",
            # Some providers check PKCE without saying so, and the rest must ignore it.
            pkce=_offers(document, "code_challenge_methods_supported", "S256"),
            basic_auth=_offers(
                document, "token_endpoint_auth_methods_supported", "client_secret_basic"
            ),
        )
        userinfo = document.get("userinfo_endpoint")
        userinfo_url = userinfo if has_email and self._is_safe(userinfo) else None
        return _Discovery(issuer, flow, self._endpoint(document, "jwks_uri"), userinfo_url)

    def _is_own(self, issuer: str) -> bool:
        """Entra's addresses for many tenants answer with another name in the tenant's place."""
        if is_multi_tenant(self._issuer):
            return issuer.rsplit("/", 2)[::2] == self._issuer.rsplit("/", 2)[::2]
        return issuer == self._issuer

    def _endpoint(self, document: Doc, name: str) -> str:
        if not self._is_safe(url := document.get(name)):
            raise ProviderError(f"{quote(self._issuer)} has no https URL as its {name}")
        return str(url)

    def _is_safe(self, url: Json) -> bool:
        # Only a provider on this machine may point to plain http.
        schemes = ("https:", self._issuer.partition("//")[0])
        return isinstance(url, str) and url.startswith(schemes) and is_protected(url)


def _listed(document: Doc, key: str) -> list[Json]:
    listed = document.get(key)
    return listed if isinstance(listed, list) else []


def _offers(document: Doc, key: str, choice: str) -> bool:
    """True as well where the provider does not say."""
    listed = document.get(key)
    return not isinstance(listed, list) or choice in listed
