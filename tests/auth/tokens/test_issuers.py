import asyncio
import time

import pytest
from aiohttp import web

from horizon_py.errors import Code
from horizon_py.store.base import LOGINS, USERS, Change
from tests.auth.stand_ins import (
    AUDIENCE,
    CLIENT_ID,
    CLIENT_SECRET,
    ED25519,
    OTHER_RSA,
    P256,
    RSA,
    jwk,
    pem,
)


@pytest.fixture
def table(stand_in):
    return {"issuer": stand_in.url, "audience": AUDIENCE, "jwks_url": f"{stand_in.url}/jwks"}


@pytest.fixture
async def site(start, table):
    return await start(jwt={"corp": table})


def assert_kept_by_the_client(error):
    assert (error.code, error.retry) == (Code.UNAVAILABLE, True)
    assert "JsonWebTokenError" not in error.message
    assert "TokenExpiredError" not in error.message


async def test_an_outside_token_is_accepted_when_its_issuer_is_configured(start, site, stand_in):
    token = stand_in.token(team="red", exp=4e9)
    assert "no [jwt] table" in (await (await start()).refusal(token)).message
    assert stand_in.paths == []
    identity = await site.identify(token)
    assert (identity.provider, identity.token, identity.expires) == ("jwt:corp", token, 4e9)
    assert identity.claims["team"] == "red"
    assert (await site.identify(stand_in.token(aud=["x", AUDIENCE]))).user_id == identity.user_id


async def test_a_login_that_clerk_calls_pending_is_refused(start, table, stand_in, store, rows):
    site = await start(jwt={"corp": table})
    error = await site.refusal(stand_in.token(sts="pending"))
    assert (error.code, '"sts" is "pending"' in error.message) == (Code.BAD_TOKEN, True)
    assert await rows(LOGINS) == []
    await site.identify(stand_in.token(sts="active"))
    lenient = await start(jwt={"corp": table | {"require": {"sts": ["active", "pending"]}}})
    await lenient.identify(stand_in.token(sts="pending"))


async def test_a_table_can_require_claims(start, table, stand_in, store):
    required = {"checked": True, "amr": ["otp", "hwk"], "firebase": {"tenant": "shop"}}
    site = await start(jwt={"corp": table | {"require": required}})
    good = {"checked": True, "amr": ["pwd", "otp"], "firebase": {"tenant": "shop", "more": 1}}
    for claims in (good, good | {"amr": "hwk"}):
        await site.identify(stand_in.token(**claims))
    for name, values in {
        "checked": (None, False, 1, "true"),
        "amr": ([], ["pwd"], "otpx", {"otp": True}),
        "firebase": (None, "shop", {"tenant": "other"}),
    }.items():
        for value in values:
            error = await site.refusal(stand_in.token(**good | {name: value}))
            assert (error.code, f'claim "{name}' in error.message) == (Code.BAD_TOKEN, True)


async def test_a_subject_never_becomes_another_user_by_name(start, stand_in, table, documents):
    site = await start(
        jwt={"corp": table, "password": {**table, "issuer": "second"}},
        auth={"corp": {"issuer": stand_in.url, "id": CLIENT_ID, "secret": CLIENT_SECRET}},
        allow_passwords=True,
    )
    stand_in.person = "admin"
    claims = {"sub": "admin", "id": "admin", "groups": ["admin"], "provider": "corp"}
    ids = [
        await site.user_through("corp"),
        (await site.post("signup", "admin", "long enough"))[1]["id"],
        (await site.identify(stand_in.token(**claims))).user_id,
        (await site.identify(stand_in.token(**claims, iss="second"))).user_id,
    ]
    ids.append((await site.identify(stand_in.token(sub=ids[0]))).user_id)
    assert len({"admin", *ids}) == 6
    for user_id in ids:
        assert (await documents.get(USERS, user_id))["groups"] == ["default", "authenticated"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"aud": "another-app"}, "JsonWebTokenError: jwt audience invalid"),
        ({"aud": [[AUDIENCE], AUDIENCE[:3]]}, "JsonWebTokenError: jwt audience invalid"),
        ({"aud": None}, "JsonWebTokenError: jwt audience invalid"),
        ({"exp": None}, "JsonWebTokenError: jwt has no exp"),
        ({"exp": 1}, "TokenExpiredError: jwt expired"),
        ({"nbf": 4e9}, "NotBeforeError: jwt not active"),
        ({"sub": None}, "JsonWebTokenError: jwt subject invalid"),
        ({"sub": ""}, "JsonWebTokenError: jwt subject invalid"),
        ({"signer": OTHER_RSA}, "JsonWebTokenError: invalid signature"),
        ({"signer": P256, "algorithm": "ES256"}, "JsonWebTokenError: invalid algorithm"),
        ({"kid": "gone"}, "JsonWebTokenError: invalid signature: the issuer has no such key"),
    ],
)
async def test_a_wrong_token_is_refused_and_makes_no_user(site, stand_in, rows, change, message):
    assert (await site.refusal(stand_in.token(**change))).message == message
    assert await rows(LOGINS) == []


async def test_an_issuers_clock_may_be_a_little_ahead(site, stand_in):
    soon = int(time.time()) + 30
    assert (await site.identify(stand_in.token(nbf=soon, iat=soon))).claims["nbf"] == soon


@pytest.mark.filterwarnings("error::jwt.warnings.InsecureKeyLengthWarning")
@pytest.mark.parametrize(
    ("signer", "algorithm"),
    [(RSA, "RS512"), (RSA, "PS256"), (P256, "ES256"), (ED25519, "EdDSA"), ("s" * 32, "HS256")],
)
async def test_each_kind_of_key_works(start, stand_in, table, signer, algorithm):
    token = stand_in.token(signer=signer, algorithm=algorithm, kid=None)
    given = {"issuer": stand_in.url, "audience": ["other", AUDIENCE]}
    if isinstance(signer, str):
        tables = [given | {"key": signer, "algorithms": [algorithm]}]
    else:
        stand_in.keys = [jwk(OTHER_RSA, "RS256", "other"), jwk(signer, algorithm, "own")]
        tables = [table, given | {"key": pem(signer)}]
    for one in tables:
        assert (await (await start(jwt={"corp": one})).identify(token)).claims["sub"] == "ada"


async def test_the_table_and_the_key_both_narrow_the_algorithms(start, site, stand_in, table):
    token = stand_in.token(algorithm="PS256")
    narrow = await start(jwt={"corp": table | {"algorithms": ["RS256"]}})
    assert (await narrow.refusal(token)).message.endswith("invalid algorithm")
    stand_in.keys = [jwk(RSA, "RS256", "one", alg="RS256")]
    assert (await site.refusal(token)).message.endswith("invalid algorithm")


async def test_keys_that_cannot_sign_are_skipped(site, stand_in):
    odd = [None, 5, {}, {"kty": "new"}, {"kty": "RSA", "n": 5, "e": []}, {"kty": "oct"}]
    odd += [jwk(RSA, "RS256", "x", alg=alg) for alg in ("none", "RSA-OAEP", "HS256", [], 5)]
    stand_in.keys += [*odd, jwk(OTHER_RSA, "RS256", "enc", use="enc")]
    assert (await site.refusal(stand_in.token(signer=OTHER_RSA, kid="enc"))).code is Code.BAD_TOKEN
    assert (await site.identify(stand_in.token())).claims["sub"] == "ada"


async def test_keys_are_fetched_once_and_unknown_ones_do_not_hurry_that(site, stand_in, wait):
    identities = await asyncio.gather(*(site.identify(stand_in.token()) for _ in range(20)))
    assert len({identity.user_id for identity in identities}) == 1
    for number in range(20):
        assert_kept_by_the_client(await site.refusal(stand_in.token(kid=f"k{number}")))
    assert stand_in.paths == ["jwks"]
    wait(11)
    await asyncio.gather(*(site.refusal(stand_in.token(kid=f"k{n}")) for n in range(20)))
    assert stand_in.paths == ["jwks"] * 2


async def test_a_new_key_is_found_and_a_withdrawn_one_is_dropped(site, stand_in, wait):
    old, new = stand_in.token(), stand_in.token(signer=OTHER_RSA, kid="two")
    user_id = (await site.identify(old)).user_id
    stand_in.keys.append(jwk(OTHER_RSA, "RS256", "two"))
    wait(11)
    assert (await site.identify(new)).user_id == user_id
    del stand_in.keys[0]
    wait(601)
    assert (await site.refusal(old)).code is Code.BAD_TOKEN


@pytest.mark.parametrize(
    "answer",
    [
        lambda: web.Response(status=503),
        lambda: web.Response(text="<html>"),
        lambda: web.json_response({"keys": 5}),
        lambda: web.json_response({"keys": [jwk(RSA, "RS256", "one")], "x": "x" * 2**20}),
        lambda: web.Response(status=302, headers={"Location": "/elsewhere"}),
    ],
)
async def test_an_outage_costs_nobody_their_token(site, stand_in, wait, caplog, answer):
    token = stand_in.token()
    stand_in.answers["jwks"] = answer
    for _ in range(3):
        assert_kept_by_the_client(await site.refusal(token))
    assert stand_in.paths == ["jwks"]
    assert caplog.text.count("could not be fetched") == 1

    del stand_in.answers["jwks"]
    wait(11)
    identity = await site.identify(token)

    stand_in.answers["jwks"] = answer
    wait(3600)
    assert await site.identify(token) == identity
    wait(6 * 3600)
    assert_kept_by_the_client(await site.refusal(token))


async def test_an_issuer_that_hangs_is_given_up_on(site, stand_in, monkeypatch):
    monkeypatch.setattr("horizon_py.auth.remote._TIMEOUT", 0.05)
    stand_in.gate.clear()
    assert_kept_by_the_client(await site.refusal(stand_in.token()))


async def test_a_client_that_hangs_up_does_not_spoil_the_fetch(site, stand_in):
    stand_in.gate.clear()
    first = asyncio.create_task(site.identify(stand_in.token()))
    while not stand_in.paths:
        await asyncio.sleep(0.01)
    first.cancel()
    await asyncio.wait([first])
    stand_in.gate.set()
    assert (await site.identify(stand_in.token())).claims["sub"] == "ada"
    assert stand_in.paths == ["jwks"]


async def test_a_deleted_user_does_not_come_back_by_reconnecting(site, stand_in, documents):
    user = await documents.get(USERS, (await site.identify(stand_in.token())).user_id)
    assert await documents.commit(USERS, Change(user, None))
    assert (await site.refusal(stand_in.token())).code is Code.USER_DELETED
    assert await documents.get(USERS, user["id"]) is None
