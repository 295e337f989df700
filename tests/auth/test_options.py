from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from horizon_py.auth.authenticator import Authenticator
from horizon_py.config.settings import Settings
from horizon_py.engine.engine import Engine
from horizon_py.errors import SetupError
from horizon_py.store.sqlite.store import SqliteStore
from tests.auth.site import SECRET
from tests.auth.stand_ins import RSA, pem

HIDDEN = "do-not-show-this-secret-to-anybody"
APP = {"id": "an-id", "secret": HIDDEN}
OPENID = {**APP, "issuer": "https://id.example"}
APPLE = {"issuer": "https://appleid.apple.com", "id": "com.example.web"}
APPLE_KEY = {"team_id": "TEAM", "key_id": "KEY", "private_key": HIDDEN}
ISSUER = {"issuer": "https://id.example", "audience": "app"}
JWKS = {**ISSUER, "jwks_url": "https://id.example/jwks"}
SHARED = {**ISSUER, "key": HIDDEN, "algorithms": ["HS256"]}


def complaint(**options):
    with pytest.raises(SetupError) as caught:
        settings = Settings(**{"token_secret": SECRET} | options)
        Authenticator(
            settings, Engine(SqliteStore(Path("never opened"), owner=True), settings), str
        )
    assert HIDDEN not in str(caught.value)
    return str(caught.value)


def test_a_secret_is_needed():
    assert "No token_secret set!" in complaint(token_secret=None)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"gihub": APP}, 'Unrecognized auth provider "gihub". Did you mean `github`?'),
        ({"okta": APP}, "needs an `issuer`"),
        ({"github": {"id": "x", "secrte": HIDDEN}}, 'key "secrte". Did you mean `secret`?'),
        ({"github": {"id": "x"}}, "[auth.github]: `secret` is missing"),
        ({"facebook": {**APP, "id": 12345}}, "`id` must be text in quotes"),
        ({"github": {**APP, "secret": HIDDEN + "\udcff"}}, "`secret` must be text"),
        ({"github": HIDDEN}, "auth.github must be a table"),
        ({"auth0": APP}, "`host` is missing"),
        ({"auth0": {**APP, "host": "https://a.example/"}}, "a host name alone"),
        ({"corp": {**OPENID, "issuer": "http://id.example"}}, "`issuer` must be an https:// URL"),
        ({"corp": {**OPENID, "issuer": f"https://a:{HIDDEN}@id.example"}}, "no user or password"),
        ({"corp": {**OPENID, "issuer": "https://[oops"}}, "`issuer` must be an https:// URL"),
        ({"fb": {**APP, "issuer": "https://www.facebook.com"}}, "Use [auth.facebook] with no"),
        ({"li": {**APP, "issuer": "https://www.linkedin.com/oauth"}}, "Use [auth.linkedin] with"),
        ({"ms": {**APP, "issuer": "https://login.microsoftonline.com/common"}}, "with /v2.0"),
        ({"apple": APP}, 'add `issuer = "https://appleid.apple.com"`'),
        ({"apple": APPLE}, "Apple needs `team_id`, `key_id` and `private_key`"),
        ({"apple": {**APPLE, **APPLE_KEY, "secret": HIDDEN}}, "or else only a `secret`"),
        ({"apple": {**APPLE, **APPLE_KEY}}, "`private_key` must be the whole text"),
        ({"corp": {**OPENID, "team_id": "x"}}, 'unknown key "team_id"'),
        ({"logout": OPENID}, 'the server itself uses "logout"'),
        ({"password": OPENID}, 'the server itself uses "password"'),
        ({"github": {**APP, "path": "anonymous"}}, 'the server itself uses "anonymous"'),
        ({"github": {**APP, "path": "jwt:corp"}}, "`path` has 1 to 32 letters"),
        ({"jwt:corp": OPENID}, "a name has 1 to 32 letters"),
        ({"github": APP, "corp": {**OPENID, "path": "github"}}, "another provider is at"),
    ],
)
def test_a_mistake_in_a_provider_is_named(tables, words):
    assert words in complaint(auth=tables)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (ISSUER, "[jwt.corp]: give either `jwks_url` or `key`"),
        ({**JWKS, "key": HIDDEN}, "give either"),
        ({**ISSUER, "jwks_uri": "x"}, "Did you mean `jwks_url`?"),
        ({"issuer": "x", "key": HIDDEN}, "`audience` is missing"),
        ({**JWKS, "issuer": "https://login.microsoftonline.com/common/v2.0"}, "own tenant"),
        ({**JWKS, "audience_claim": ""}, "`audience_claim` must be text"),
        ({**JWKS, "require": "sts"}, "`require` must be a table"),
        ({**JWKS, "require": {"org": []}}, '"org" in `require` must be text'),
        ({**JWKS, "require": {"org": {"id": {}}}}, '"org.id" in `require` must be text'),
        ({**JWKS, "audience": []}, "`audience` must be text"),
        ({**JWKS, "jwks_url": "http://id.example/jwks"}, "`jwks_url` must be an https:// URL"),
        ({**JWKS, "algorithms": ["RS256", "HS256"]}, '"HS256" in `algorithms` does not suit'),
        ({**JWKS, "algorithms": ["none"]}, '"none" in `algorithms` does not suit'),
        ({**SHARED, "key": pem(RSA)}, '"HS256" in `algorithms` does not suit'),
        ({**SHARED, "algorithms": ["RS256"]}, '"RS256" in `algorithms` does not suit'),
        ({**ISSUER, "key": HIDDEN}, 'add `algorithms = ["HS256"]`'),
        ({**SHARED, "key": "short"}, "32 bytes or more"),
        ({**SHARED, "key": SECRET}, "must not be token_secret"),
        ({**SHARED, "key": "ssh-rsa " + "A" * 40}, "looks like a public key"),
        ({**ISSUER, "key": f"-----BEGIN {HIDDEN}"}, "not a PEM public key"),
        ({**ISSUER, "key": pem(rsa.generate_private_key(65537, 1024))}, "2048 bits or more"),
    ],
)
def test_a_mistake_in_an_issuer_is_named(table, words):
    assert words in complaint(jwt={"corp": table})


def test_the_redirect_must_fit_a_header():
    assert "auth_redirect must be" in complaint(auth={"github": APP}, auth_redirect="/\n")


def test_an_issuer_has_one_table():
    assert "the same `issuer`" in complaint(jwt={"a": JWKS, "b": SHARED})
