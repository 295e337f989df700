"""The two requests of OAuth 2's authorization code flow, which all providers share."""

import base64
from dataclasses import dataclass, field
from typing import Protocol
from urllib.parse import quote_plus

from horizon_py.auth.accounts import Subject
from horizon_py.auth.oauth.attempt import Attempt
from horizon_py.auth.remote import Client, ProviderError
from horizon_py.auth.urls import with_query
from horizon_py.query.values import Doc


class Provider(Protocol):
    """Failures are `ProviderError`s."""

    async def login_url(self, attempt: Attempt) -> str: ...

    async def identify(self, attempt: Attempt, code: str) -> Subject: ...

    async def close(self) -> None: ...


@dataclass(frozen=True, slots=True)
class Credentials:
    id: str
    secret: str | None = field(repr=False)


@dataclass(frozen=True, slots=True)
class CodeFlow:
    authorize_url: str
    token_url: str
    scope: str | None = "openid"
    pkce: bool = True
    basic_auth: bool = False
    """The secret goes in an Authorization header, and not in the form."""

    def login_url(self, app: Credentials, attempt: Attempt, **more: str) -> str:
        query = {
            "response_type": "code",
            "client_id": app.id,
            "redirect_uri": attempt.callback,
            "state": attempt.state,
            **more,
        }
        if self.scope is not None:
            query["scope"] = self.scope
        if self.pkce:
            query |= {"code_challenge": attempt.challenge, "code_challenge_method": "S256"}
        return with_query(self.authorize_url, query)

    async def redeem(self, client: Client, app: Credentials, attempt: Attempt, code: str) -> Doc:
        """Trade the code for tokens."""
        form = {"grant_type": "authorization_code", "code": code, "redirect_uri": attempt.callback}
        headers = {}
        if self.pkce:
            form["code_verifier"] = attempt.verifier
        if app.secret is None:
            form["client_id"] = app.id
        elif self.basic_auth:
            pair = f"{quote_plus(app.id)}:{quote_plus(app.secret)}"
            headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        else:
            form |= {"client_id": app.id, "client_secret": app.secret}
        return await client.ask(self.token_url, form=form, headers=headers)


def token_in(answer: Doc, name: str) -> str:
    """One of the tokens that `redeem` gave."""
    token = answer.get(name)
    if not isinstance(token, str) or not token:
        raise ProviderError(f"the answer to the code holds no {name}")
    return token
