"""Identity providers on loopback, strict about what each real one documents."""

import asyncio
import base64
import hashlib
import hmac
import secrets
import time
from urllib.parse import unquote_plus

import jwt
from aiohttp import web
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from yarl import URL

CLIENT_ID = "the-client"
CLIENT_SECRET = "the client's secret: 100% +private"
AUDIENCE = "notes-app"

RSA = rsa.generate_private_key(65537, 2048)
OTHER_RSA = rsa.generate_private_key(65537, 2048)
P256 = ec.generate_private_key(ec.SECP256R1())
ED25519 = ed25519.Ed25519PrivateKey.generate()

# Authorization, token and user endpoints. A stand-in serves each under /HOST/PATH.
ENDPOINTS = {
    "auth0": ("tenant.example/authorize", "tenant.example/oauth/token", "tenant.example/userinfo"),
    "facebook": (
        "www.facebook.com/v24.0/dialog/oauth",
        "graph.facebook.com/v24.0/oauth/access_token",
        "graph.facebook.com/v24.0/me",
    ),
    "github": (
        "github.com/login/oauth/authorize",
        "github.com/login/oauth/access_token",
        "api.github.com/user",
    ),
    "google": (
        "accounts.google.com/o/oauth2/v2/auth",
        "oauth2.googleapis.com/token",
        "openidconnect.googleapis.com/v1/userinfo",
    ),
    "linkedin": (
        "www.linkedin.com/oauth/v2/authorization",
        "www.linkedin.com/oauth/v2/accessToken",
        "api.linkedin.com/v2/userinfo",
    ),
    "slack": (
        "slack.com/openid/connect/authorize",
        "slack.com/api/openid.connect.token",
        "slack.com/api/openid.connect.userInfo",
    ),
    "twitch": (
        "id.twitch.tv/oauth2/authorize",
        "id.twitch.tv/oauth2/token",
        "api.twitch.tv/helix/users",
    ),
    "twitter": ("x.com/i/oauth2/authorize", "api.x.com/2/oauth2/token", "api.x.com/2/users/me"),
    "openid": ("authorize", "token", "userinfo"),
}
_WITHOUT_PKCE = {"linkedin", "slack", "twitch"}
_SCOPES = {"github": set(), "twitter": {"users.read", "tweet.read"}}


def encode(raw):
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def pem(private_key):
    public = private_key.public_key()
    return public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def jwk(private_key, algorithm, key_id, **more):
    public = jwt.get_algorithm_by_name(algorithm).to_jwk(private_key.public_key(), as_dict=True)
    return {**public, "kid": key_id, **more}


class StandIn:
    """Logs `person` in at once. Its attributes are for tests to change."""

    def __init__(self):
        self.url = None
        self.person = "1234"
        self.address = {}
        """`email` and `email_verified`, told to whoever has asked for the scope."""
        self.address_in_id_token = True
        self.keys = [jwk(RSA, "RS256", "one")]
        self.discovery = {}
        self.id_claims = {}
        self.id_signer = {}
        self.client_auth = "basic"
        self.answers = {}
        """By path: a function that makes the response, in place of the proper one."""
        self.gate = asyncio.Event()
        self.gate.set()
        self.paths = []
        self.given_out = []
        self._grants = {}
        self._people = {}
        self.app = web.Application()
        self.app.router.add_route("*", "/{path:.*}", self._handle)

    def token(self, *, signer=RSA, algorithm="RS256", kid="one", **claims):
        """A JWT from this issuer. A claim that is None is left out."""
        usual = {"iss": self.url, "aud": AUDIENCE, "sub": "ada", "exp": int(time.time()) + 600}
        claims = {name: value for name, value in (usual | claims).items() if value is not None}
        token = jwt.encode(claims, signer, algorithm, {"kid": kid} if kid else None)
        self.given_out.append(token)
        return token

    async def _handle(self, request):
        path = request.match_info["path"]
        self.paths.append(path)
        await self.gate.wait()
        if path in self.answers:
            return self.answers[path]()
        if path == "jwks":
            return web.json_response({"keys": self.keys})
        if path == "api.github.com/user/emails":
            _, address = self._people[request.headers["Authorization"].removeprefix("Bearer ")]
            other = {"email": "old@example.com", "primary": False, "verified": True}
            own = {"email": address.get("email"), "verified": address.get("email_verified")}
            return web.json_response([other, own | {"primary": True}])
        if path.endswith(".well-known/openid-configuration"):
            usual = {
                "issuer": self.url,
                "authorization_endpoint": f"{self.url}/authorize",
                "token_endpoint": f"{self.url}/token",
                "jwks_uri": f"{self.url}/jwks",
            }
            return web.json_response(usual | self.discovery)
        for name, paths in ENDPOINTS.items():
            if path in paths:
                step = (self._authorize, self._redeem, self._describe)[paths.index(path)]
                return await step(name, request)
        raise web.HTTPNotFound

    async def _authorize(self, name, request):
        query = request.query
        assert (query["response_type"], query["client_id"]) == ("code", CLIENT_ID)
        assert set(query.get("scope", "").split()) >= _SCOPES.get(name, {"openid"})
        assert query.get("code_challenge_method") == (None if name in _WITHOUT_PKCE else "S256")
        code = self._give_out()
        self._grants[code] = (query, self.person)
        raise web.HTTPFound(URL(query["redirect_uri"]).with_query(code=code, state=query["state"]))

    async def _redeem(self, name, request):
        form = await request.post()
        assert (request.method, request.query_string) == ("POST", "")
        assert request.headers["Accept"] == "application/json"
        assert form["grant_type"] == "authorization_code"
        self._check_client(name, request, form)
        asked, person = self._grants.pop(form["code"], ({}, None))
        verifier = form.get("code_verifier")
        challenge = verifier and encode(hashlib.sha256(verifier.encode()).digest())
        if (challenge, form["redirect_uri"]) != (
            asked.get("code_challenge"),
            asked.get("redirect_uri"),
        ):
            status = 200 if name in ("github", "slack") else 400
            return web.json_response({"error": "invalid_grant"}, status=status)
        answer = {"access_token": self._give_out(), "token_type": "bearer"}
        address = self.address if "email" in asked.get("scope", "") else {}
        self._people[answer["access_token"]] = person, address
        if name == "openid":
            claims = {
                "aud": CLIENT_ID,
                "sub": person,
                "nonce": asked["nonce"],
                **(address if self.address_in_id_token else {}),
            } | self.id_claims
            answer["id_token"] = self.token(**self.id_signer, **claims)
        return web.json_response(answer)

    def _check_client(self, name, request, form):
        way = {"twitter": "basic", "openid": self.client_auth}.get(name, "post")
        if way == "basic":
            pair = base64.b64decode(request.headers["Authorization"].removeprefix("Basic "))
            assert list(map(unquote_plus, pair.decode().split(":"))) == [CLIENT_ID, CLIENT_SECRET]
        else:
            assert (form["client_id"], request.headers.get("Authorization")) == (CLIENT_ID, None)
        assert form.get("client_secret") == (CLIENT_SECRET if way == "post" else None)

    async def _describe(self, name, request):
        token = request.headers["Authorization"].removeprefix("Bearer ")
        person, address = self._people[token]
        match name:
            case "facebook":
                proof = hmac.new(CLIENT_SECRET.encode(), token.encode(), "sha256").hexdigest()
                assert request.query["appsecret_proof"] == proof
                return web.json_response({"id": person})
            case "github":
                return web.json_response({"id": int(person), "login": "a-name"})
            case "slack":
                return web.json_response(
                    {"ok": True, "https://slack.com/user_id": person, **address}
                )
            case "twitch":
                assert request.headers["Client-Id"] == CLIENT_ID
                email = {"email": address["email"]} if address.get("email_verified") else {}
                return web.json_response({"data": [{"id": person, **email}]})
            case "twitter":
                return web.json_response({"data": {"id": person}})
        return web.json_response({"sub": person, **address})

    def _give_out(self):
        self.given_out.append(secrets.token_urlsafe())
        return self.given_out[-1]
