"""The seven providers that Horizon 2.0 knows by name, at their present endpoints, and LinkedIn.

Each gives a person's id in the type that Horizon 2.0 stored, so that existing logins are found.
"""

import hmac
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from horizon_py.auth.accounts import Subject
from horizon_py.auth.oauth.attempt import Attempt
from horizon_py.auth.oauth.code_flow import CodeFlow, Credentials, token_in
from horizon_py.auth.options import Table
from horizon_py.auth.remote import Client, ProviderError
from horizon_py.auth.tokens.claims import verified_email
from horizon_py.auth.urls import with_query
from horizon_py.query.values import Doc, Json

_log = logging.getLogger(__name__)

_EXACT_BELOW = 2**53
_DIGITS = re.compile(r"[1-9][0-9]{0,29}")
_HOST = re.compile(r"[A-Za-z0-9.-]+(:[0-9]{1,5})?")


@dataclass(frozen=True, slots=True)
class Service:
    """Where a provider is, and how it differs from the others."""

    flow: CodeFlow
    user_url: str
    id_path: tuple[str | int, ...]
    """Where the answer from `user_url` has the id."""
    numeric_id: bool = False
    client_id_header: bool = False
    secret_proof: bool = False
    email: Callable[[Doc], str | None] = verified_email
    """Finds the verified address in the answer from `email_url`, or else from `user_url`."""
    email_url: str | None = None


def _github_email(answer: Doc) -> str | None:
    match answer:
        case {"items": list(items)}:
            for item in items:
                match item:
                    case {"primary": True, "verified": True, "email": email}:
                        return verified_email({"email": email, "email_verified": True})
    return None


def _twitch_email(answer: Doc) -> str | None:
    match answer:
        # Twitch gives an address only once it is verified.
        case {"data": [{"email": email}, *_]}:
            return verified_email({"email": email, "email_verified": True})
    return None


SERVICES = {
    # Not through its ID token: applications of Horizon's time may still sign those with HS256.
    "auth0": Service(
        CodeFlow("https://{host}/authorize", "https://{host}/oauth/token", scope="openid email"),
        "https://{host}/userinfo",
        ("sub",),
    ),
    "facebook": Service(
        CodeFlow(
            "https://www.facebook.com/v24.0/dialog/oauth",
            "https://graph.facebook.com/v24.0/oauth/access_token",
        ),
        "https://graph.facebook.com/v24.0/me?fields=id",
        ("id",),
        secret_proof=True,
    ),
    "github": Service(
        CodeFlow(
            "https://github.com/login/oauth/authorize",
            "https://github.com/login/oauth/access_token",
            scope="user:email",
        ),
        "https://api.github.com/user",
        ("id",),
        numeric_id=True,
        email=_github_email,
        email_url="https://api.github.com/user/emails",
    ),
    "google": Service(
        CodeFlow(
            "https://accounts.google.com/o/oauth2/v2/auth",
            "https://oauth2.googleapis.com/token",
            scope="openid profile email",
        ),
        "https://openidconnect.googleapis.com/v1/userinfo",
        ("sub",),
    ),
    # Not through discovery: it refuses PKCE and Basic credentials, and leaves out the nonce.
    "linkedin": Service(
        CodeFlow(
            "https://www.linkedin.com/oauth/v2/authorization",
            "https://www.linkedin.com/oauth/v2/accessToken",
            scope="openid profile email",
            pkce=False,
        ),
        "https://api.linkedin.com/v2/userinfo",
        ("sub",),
    ),
    "slack": Service(
        CodeFlow(
            "https://slack.com/openid/connect/authorize",
            "https://slack.com/api/openid.connect.token",
            scope="openid email",
            pkce=False,
        ),
        "https://slack.com/api/openid.connect.userInfo",
        ("https://slack.com/user_id",),
    ),
    "twitch": Service(
        CodeFlow(
            "https://id.twitch.tv/oauth2/authorize",
            "https://id.twitch.tv/oauth2/token",
            scope="openid user:read:email",
            pkce=False,
        ),
        "https://api.twitch.tv/helix/users",
        ("data", 0, "id"),
        numeric_id=True,
        client_id_header=True,
        email=_twitch_email,
    ),
    "twitter": Service(
        CodeFlow(
            "https://x.com/i/oauth2/authorize",
            "https://api.x.com/2/oauth2/token",
            scope="users.read tweet.read",
            basic_auth=True,
        ),
        "https://api.x.com/2/users/me",
        ("data", "id"),
        numeric_id=True,
    ),
}


class ServiceProvider:
    """A provider that is known by name, and asked who the user is with an access token."""

    def __init__(self, table: Table) -> None:
        service = SERVICES[table.name]
        if "{host}" in service.user_url:
            table.allow_only("id", "secret", "host", "path", "issuer")
            service = _at_host(service, table)
        else:
            table.allow_only("id", "secret", "path", "issuer")
        self._service = service
        self._app = Credentials(table.text("id"), table.text("secret"))
        self._client = Client()

    async def login_url(self, attempt: Attempt) -> str:
        return self._service.flow.login_url(self._app, attempt)

    async def identify(self, attempt: Attempt, code: str) -> Subject:
        service, app = self._service, self._app
        token = token_in(
            await service.flow.redeem(self._client, app, attempt, code), "access_token"
        )
        url, headers = service.user_url, {"Authorization": f"Bearer {token}"}
        if service.client_id_header:
            headers["Client-Id"] = app.id
        if service.secret_proof and app.secret is not None:
            proof = hmac.digest(app.secret.encode(), token.encode(), "sha256").hex()
            url = with_query(url, {"appsecret_proof": proof})
        answer = await self._client.ask(url, headers=headers)
        subject = _subject(service, answer)
        if service.email_url is not None:
            try:
                answer = await self._client.ask(service.email_url, headers=headers)
            except ProviderError as error:
                # The app may lack the permission, which is no reason to keep the person out.
                _log.info("A login goes on without an address: %s", error)
                return subject
        return subject._replace(email=service.email(answer))

    async def close(self) -> None:
        await self._client.close()


def _at_host(service: Service, table: Table) -> Service:
    host = table.text("host")
    if not _HOST.fullmatch(host):
        raise table.error('`host` must be a host name alone, such as "example.eu.auth0.com".')
    flow = replace(
        service.flow,
        authorize_url=service.flow.authorize_url.format(host=host),
        token_url=service.flow.token_url.format(host=host),
    )
    return replace(service, flow=flow, user_url=service.user_url.format(host=host))


def _subject(service: Service, answer: Json) -> Subject:
    try:
        for step in service.id_path:
            answer = answer[step]
    except (LookupError, TypeError):
        answer = None
    text = str(answer) if type(answer) in (str, int) else ""
    if not text or (service.numeric_id and not _DIGITS.fullmatch(text)):
        raise ProviderError("the answer about the user holds no id")
    if not service.numeric_id:
        return Subject(text)
    if int(text) < _EXACT_BELOW:
        return Subject(int(text))
    # As a number, this id would be stored rounded, and shared with its neighbours.
    return Subject(text, rounded_id=float(text))
