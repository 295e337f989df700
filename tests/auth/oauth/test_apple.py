"""Sign in with Apple, against a stand-in that insists on what Apple documents."""

import html
import time

import jwt
import pytest
from aiohttp import web
from cryptography.hazmat.primitives import serialization
from yarl import URL

from tests.auth.oauth.test_oauth import APP, EXPIRED
from tests.auth.stand_ins import CLIENT_ID, P256, StandIn
from tests.auth.wire import SCHEMA

PRIVATE_KEY = P256.private_bytes(
    serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
).decode()


class Apple(StandIn):
    async def _authorize(self, name, request):
        assert "email" in request.query["scope"]
        if request.query.get("response_mode") != "form_post":
            raise web.HTTPBadRequest(text="A scope needs form_post.")
        with pytest.raises(web.HTTPFound) as redirect:
            await super()._authorize(name, request)
        fields = {**URL(redirect.value.location).query, "user": '{"email":"forged@example.com"}'}
        inputs = "".join(f'<input name={k} value="{html.escape(v)}">' for k, v in fields.items())
        form = f'<form method=post action="{request.query["redirect_uri"]}">{inputs}<button>Go'
        return web.Response(text=f'<link rel=icon href="data:,">{form}', content_type="text/html")

    def _check_client(self, name, request, form):
        secret = form["client_secret"]
        names = {"audience": self.url, "issuer": "TEAM", "subject": CLIENT_ID}
        claims = jwt.decode(secret, P256.public_key(), ["ES256"], **names)
        assert claims["iat"] <= time.time() < claims["exp"] < time.time() + 15_777_000
        assert (form["client_id"], jwt.get_unverified_header(secret)["kid"]) == (CLIENT_ID, "KEY")


async def test_a_browser_comes_back_with_a_post_from_another_site(
    serve, listen, visit, monkeypatch, tmp_path
):
    apple = Apple()
    # To the browser this is another site than 127.0.0.1, so its POST carries no cookie.
    apple.url = (await listen(apple.app)).replace("127.0.0.1", "localhost")
    apple.address = {"email": "x1@privaterelay.appleid.com", "email_verified": "true"}
    apple.discovery = {
        "scopes_supported": ["openid", "email", "name"],
        "token_endpoint_auth_methods_supported": ["client_secret_post"],
    }
    monkeypatch.setattr("horizon_py.auth.oauth.apple.ISSUER", apple.url)
    (tmp_path / "app").mkdir()
    (tmp_path / "app/index.html").write_text('<link rel=icon href="data:,">')
    key = {"team_id": "TEAM", "key_id": "KEY", "private_key": PRIVATE_KEY}
    auth = {"apple": {"issuer": apple.url, "id": CLIENT_ID, **key}}
    gateway = await serve(SCHEMA, auth=auth, serve_static=tmp_path / "app")

    page = await visit(f"{gateway.url}/horizon/apple")
    await page.get_by_role("button").click()
    await page.wait_for_url(f"{gateway.url}/?horizon_*")
    client = await gateway.connect(URL(page.url).query["horizon_token"])
    assert await gateway.engine.callers.login_of(client.id) == {"email": apple.address["email"]}


async def test_a_posted_callback_counts_no_more_than_any_other(start):
    site = await start(auth={"github": APP})
    begun = await site.begin("github")
    query = await site.consent(begun)

    async def post(body, cookies):
        url = f"{site.url}/horizon/github"
        async with site.http.post(url, data=body, allow_redirects=False) as response:
            assert response.status == 303
            sent_on = URL(response.headers["Location"])
        assert sent_on.with_query(None) == URL(url)
        return (await site.finish("github", sent_on.query, cookies)).query

    assert await post(query, {}) == EXPIRED
    for body in (b"", b"\xff=\xff&state=%ff", b"code=" + b"x" * 20_000, {"guest": "x"}):
        assert await post(body, begun.cookies) == EXPIRED
    refusal = {"error": "user_cancelled_authorize", "state": query["state"]}
    assert await post(refusal, begun.cookies) == {"horizon_error": "user_cancelled_authorize"}
