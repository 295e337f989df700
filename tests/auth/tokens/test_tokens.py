import hmac
import json
import random
import shutil
import subprocess
import sys
import time

import jwt
import pytest

from horizon_py.auth.tokens.tokens import Tokens
from horizon_py.errors import Code, HorizonError, SetupError
from horizon_py.store.base import USERS, Change
from tests.auth.site import KEY, SECRET
from tests.auth.stand_ins import AUDIENCE, ED25519, OTHER_RSA, P256, RSA, encode, jwk, pem
from tests.browser.tab import NODE_MODULES, needs_node_modules


@pytest.fixture
async def start(start, documents):
    """With the users that these tokens name."""
    for user_id in ("u1", 7, "zoë!"):
        await documents.commit(USERS, Change(None, {"id": user_id, "groups": []}))
    return start


def forge(claims, header=None, key=KEY, digest="sha512"):
    """A token made without PyJWT, so that it may be as wrong as a test likes."""
    parts = (header or {"typ": "JWT", "alg": "HS512"}, claims)
    signed = ".".join(encode(p if type(p) is bytes else json.dumps(p).encode()) for p in parts)
    return f"{signed}.{encode(hmac.digest(key, signed.encode(), digest))}"


def test_a_token_has_horizons_claims_and_signature():
    claims = jwt.decode(Tokens(SECRET, 60).sign("u1", None), KEY, ["HS512"])
    assert claims == {"id": "u1", "provider": None, "iat": claims["iat"], "exp": claims["iat"] + 60}


@pytest.mark.skipif(not shutil.which("node"), reason="node is not on PATH")
def test_any_secret_gives_the_key_that_node_makes_of_it():
    draw = random.Random(1)
    alphabet = "abcXYZ019" * 4 + "+/-_= \n!.é€Ł😀"
    secrets = ["my" + "".join(draw.choices(alphabet, k=draw.randrange(200))) for _ in range(500)]
    cases = [(secret, Tokens(secret, 60).sign("u1", None).rpartition(".")) for secret in secrets]
    script = """
        for (const [secret, [signed]] of JSON.parse(fs.readFileSync(0, "utf8"))) {
          const key = Buffer.from(secret, "base64");
          const hmac = require("crypto").createHmac("sha512", key);
          console.log(hmac.update(signed).digest("base64url"));
        }"""
    printed = subprocess.check_output(["node", "-e", script], input=json.dumps(cases), text=True)
    assert printed.split() == [signature for _, (_, _, signature) in cases]


@needs_node_modules
async def test_tokens_pass_both_ways_between_this_server_and_horizon(start):
    script = """
        const [module, token_secret, token] = process.argv.slice(1);
        const auth = new (require(module).Auth)({}, {token_secret});
        auth.handshake({method: "token", token}).then(({payload}) =>
          console.log(auth._jwt.sign({id: `${payload.id}!`, provider: "github"}).token));"""
    ours = Tokens(SECRET, 60).sign("zoë", None)
    command = ["node", "-e", script, NODE_MODULES / "@horizon/server/src/auth.js", SECRET, ours]
    identity = await (await start()).identify(subprocess.check_output(command, text=True).strip())
    assert (identity.user_id, identity.provider) == ("zoë!", "github")


@pytest.mark.parametrize("secret", ["", "a", "!!! ???", "=abcdefgh", "AAAAAAAA"])
def test_a_secret_that_decodes_to_nothing_is_refused(secret):
    with pytest.raises(SetupError, match="token_secret is empty"):
        Tokens(secret, 60)


@pytest.mark.filterwarnings("error")
def test_a_short_secret_is_warned_of_once_and_not_shown(caplog):
    Tokens(SECRET, 60)
    assert not caplog.records
    Tokens("hunter22", 60).sign("u1", None)
    assert [r.levelname for r in caplog.records] == ["WARNING"]
    assert "6 bytes" in caplog.text
    assert "hunter22" not in caplog.text


@pytest.mark.parametrize(
    "claims",
    [
        {"id": "admin", "provider": None, "iat": 1, "exp": 4e9},
        {"id": 7, "provider": "custom", "team": {"name": "red"}},
        {"id": "u1", "iat": 4e9, "aud": "any", "sub": 5, "jti": 5, "iss": "my-backend"},
    ],
)
async def test_what_horizon_accepts_is_accepted(start, claims):
    token = forge(claims)
    identity = await (await start()).identify(token)
    assert identity[:5] == (claims["id"], claims.get("provider"), claims, token, claims.get("exp"))
    assert token not in repr(identity)


_GOOD = forge({"id": "u1"})
_REFUSALS = {
    "jwt must be provided": [""],
    "jwt malformed": ["abc", "a.b", _GOOD + ".x"],
    "jwt malformed: it is longer than 16384 characters": [forge({"id": "u1", "x": "x" * 20_000})],
    "jwt signature is required": [forge({"id": "u1"}, {"alg": "none"}).rpartition(".")[0] + "."],
    "invalid signature": [
        forge({"id": "u1"}, key=b"other"),
        forge({"id": "u1", "exp": 1}, key=b""),
    ],
    "invalid algorithm": [
        forge({"id": "u1"}, {"alg": "HS256"}, digest="sha256"),
        forge({"id": "u1"}, {"alg": ["HS512"]}),
    ],
    "invalid token": [
        "a.b.c",
        _GOOD + "\n",
        _GOOD + "\ud800",
        forge([]),
        forge({"id": "u1", "exp": float("nan")}),
        forge({"id": "u1", "name": "\ud800"}),
        forge(b'{"id": "u1", "exp": 1e999}'),
        forge(b'{"id": "\xff"}'),
        forge({"id": "u1"}, {"alg": "HS512", "crit": ["unknown"], "unknown": 1}),
    ],
    "invalid token: a value is too large or too deeply nested": [
        forge(b'{"id": "u1", "x": ' + b"[" * 40 + b"]" * 40 + b"}"),
        forge({"id": "u1", "exp": 10**400}),
    ],
    "invalid exp value": [forge({"id": "u1", "exp": exp}) for exp in ("4000000000", None, True)],
    "invalid id value": [forge({"id": bad}) for bad in ({}, "x" * 128, "a\0b")],
    "invalid provider value": [forge({"id": "u1", "provider": {}})],
}


@pytest.mark.parametrize("reason", _REFUSALS)
async def test_a_bad_token_is_refused_in_words_that_make_the_client_drop_it(start, reason):
    site = await start()
    for token in _REFUSALS[reason]:
        error = await site.refusal(token)
        assert (error.code, error.message) == (Code.BAD_TOKEN, f"JsonWebTokenError: {reason}")


async def test_a_token_counts_only_in_its_time(start):
    site = await start()
    late = await site.refusal(forge({"id": "u1", "exp": time.time()}))
    assert (late.code, late.message) == (Code.TOKEN_EXPIRED, "TokenExpiredError: jwt expired")
    early = await site.refusal(forge({"id": "u1", "nbf": time.time() + 60}))
    assert early.message == "NotBeforeError: jwt not active"


_ODD = [None, True, 0, -1, 1.5, 10**30, float("inf"), "", "\0", "\udfff", "x" * 300, [], [[]], {}]
_ALGORITHMS = ["none", "None", "hs512", "HS256", "HS384", "HS512", "RS256", "PS256", "ES256"]


async def test_no_spoiled_or_wrongly_signed_token_gets_in_or_crashes(start, stand_in):
    draw = random.Random(20)
    stand_in.keys += [jwk(P256, "ES256", "two"), {"kty": "oct", "k": encode(KEY), "kid": "oct"}]
    site = await start(
        jwt={
            "set": {
                "issuer": stand_in.url,
                "audience": AUDIENCE,
                "jwks_url": f"{stand_in.url}/jwks",
            },
            "pem": {"issuer": "pem", "audience": AUDIENCE, "key": pem(RSA)},
        }
    )
    good = [_GOOD, stand_in.token(), stand_in.token(iss="pem")]
    for token in good:
        assert (await site.identify(token)).user_id is not None

    def spoiled():
        token = draw.choice(good)
        # The last character has spare bits, so another one may spell the same signature.
        at = draw.randrange(len(token) - 1)
        other = draw.choice([c for c in "AZaz09-_.=+ \0é\ud800" if c != token[at]])
        front, back = token[:at], token[at + 1 :]
        return draw.choice([front + other + back, front + back, front, front + other * 4 + back])

    def claims():
        usual = {"id": "admin", "sub": "ada", "aud": AUDIENCE, "exp": 4e9}
        return usual | draw.choice([{}, {"iss": "pem"}, {"iss": stand_in.url}])

    def public_key_as_secret():
        key = draw.choice([pem(RSA).encode(), json.dumps(stand_in.keys[0]).encode(), b""])
        header = {"alg": draw.choice(_ALGORITHMS + _ODD), "kid": draw.choice(["one", "two", *_ODD])}
        return forge(claims(), header, key, draw.choice(["sha256", "sha384", "sha512"]))

    def own_secret_for_an_outside_issuer():
        issuer = draw.choice(["pem", stand_in.url])
        return forge(claims() | {"iss": issuer}, {"alg": "HS512", "kid": "oct"})

    def key_of_its_own():
        signer, name = draw.choice([(OTHER_RSA, "RS256"), (OTHER_RSA, "PS256"), (ED25519, "EdDSA")])
        header = {"kid": draw.choice(["one", "two", "mine"]), "jwk": jwk(signer, name, "mine")}
        return jwt.encode(claims(), signer, name, header | {"jku": f"{stand_in.url}/mine"})

    def odd_claims():
        names = draw.sample(["id", "iss", "aud", "sub", "exp", "nbf", "__proto__"], 3)
        odd = claims() | {name: draw.choice(_ODD) for name in names}
        return forge(odd, {"alg": draw.choice(_ALGORITHMS)}, draw.randbytes(64))

    def noise():
        return ".".join(encode(draw.randbytes(draw.randrange(40))) for _ in range(3))

    makers = [spoiled, public_key_as_secret, own_secret_for_an_outside_issuer, key_of_its_own]
    for _ in range(3000):
        token = draw.choice([*makers, odd_claims, noise])()
        with pytest.raises(HorizonError) as caught:
            await site.identify(token)
        assert caught.value.code in (Code.BAD_TOKEN, Code.UNAVAILABLE), token
        assert caught.value.message.isascii()
    assert set(stand_in.paths) == {"jwks"}


def test_logins_that_are_not_configured_are_not_imported():
    script = f"""
import sys
from pathlib import Path
from horizon_py.store.sqlite.store import SqliteStore
from horizon_py.auth.authenticator import Authenticator
from horizon_py.config.settings import Settings
from horizon_py.engine.engine import Engine
settings = Settings(token_secret={SECRET!r})
Authenticator(settings, Engine(SqliteStore(Path("never opened"), owner=True), settings), str)
print(*sys.modules)"""
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "horizon_py.auth.tokens.tokens" in loaded
    assert not loaded & {"argon2", "aiosmtplib", "jwt", "horizon_py.auth.remote"}
