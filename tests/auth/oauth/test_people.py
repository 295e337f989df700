"""What a provider says of a person, and guests who go to one."""

from functools import partial

import pytest
from aiohttp import web

from tests.auth.oauth.test_oauth import APP, EXPIRED, FAILED, providers, site  # noqa: F401
from tests.auth.site import Site
from tests.auth.wire import SCHEMA, ending, resume

ADDRESS = "ada@example.com"


@pytest.mark.parametrize(
    "name", ["auth0", "github", "google", "linkedin", "slack", "twitch", "corp"]
)
async def test_an_address_counts_while_the_provider_vouches_for_it(site, stand_in, name):  # noqa: F811
    stand_in.discovery = {"scopes_supported": ["openid", "email"]}
    for verified, fields in ((False, {}), (True, {"email": ADDRESS}), (False, {})):
        stand_in.address = {"email": "Ada@example.com", "email_verified": verified}
        assert await site.engine.callers.login_of(await site.user_through(name)) == fields


async def test_an_address_that_only_userinfo_gives(site, stand_in, store, caplog):  # noqa: F811
    userinfo = {"userinfo_endpoint": f"{stand_in.url}/userinfo"}
    stand_in.discovery = {"scopes_supported": ["openid", "email"], **userinfo}
    stand_in.address = {"email": ADDRESS, "email_verified": True}

    async def after_a_login():
        return await site.engine.callers.login_of(await site.user_through("corp"))

    assert await after_a_login() == {"email": ADDRESS}
    assert "userinfo" not in stand_in.paths
    stand_in.address_in_id_token = False
    assert await after_a_login() == {"email": ADDRESS}

    for body, status in [
        ({**stand_in.address, "sub": "another"}, 200),
        (stand_in.address, 200),
        ({"sub": stand_in.person, "email": ADDRESS}, 200),
        ({}, 500),
    ]:
        stand_in.answers["userinfo"] = partial(web.json_response, body, status=status)
        assert await after_a_login() == {}
    assert "describes another `sub`" in caplog.text


async def test_a_login_goes_on_if_github_withholds_the_addresses(site, stand_in):  # noqa: F811
    stand_in.answers["api.github.com/user/emails"] = lambda: web.json_response({}, status=403)
    assert await site.engine.callers.login_of(await site.user_through("github")) == {}


@pytest.mark.parametrize(
    ("path", "calls_itself"),
    [("common", "{tenantid}"), ("organizations", "{tenantid}"), ("consumers", "9188040d")],
)
async def test_entra_for_many_tenants(start, stand_in, path, calls_itself):
    stand_in.discovery = {"issuer": f"{stand_in.url}/{calls_itself}/v2.0"}
    entra = await start(auth={"entra": {**APP, "issuer": f"{stand_in.url}/{path}/v2.0"}})

    def from_tenant(tenant, issuer):
        stand_in.id_claims = {"tid": tenant, "iss": f"{stand_in.url}/{issuer}/v2.0"}

    from_tenant("9188040d", "9188040d")
    first = await entra.user_through("entra")
    assert await entra.user_through("entra") == first
    from_tenant("9188040d", "72f988bf")
    assert dict((await entra.log_in("entra")).query) == FAILED
    from_tenant("72f988bf", "72f988bf")
    if path == "consumers":
        assert dict((await entra.log_in("entra")).query) == FAILED
    else:
        assert await entra.user_through("entra") != first


async def test_a_guests_first_login_keeps_their_user(serve, stand_in, http, monkeypatch):
    gateway = await serve(SCHEMA, auth={"github": APP})
    browser = Site(gateway.url, None, http)

    cookies = {}

    async def ticket_of(client):
        url = f"{gateway.url}/horizon/guest_ticket"
        async with http.post(url, json={"token": client.identity["token"]}) as response:
            ticket = (await response.json())["ticket"]
            cookies[ticket] = response.headers.get("Set-Cookie", "").partition(";")[0]
            return ticket

    async def trip(ticket, cookie=None):
        cookie = cookies.get(ticket, "") if cookie is None else cookie
        begun = await browser.begin("github", {"guest": ticket}, Cookie=cookie)
        if "horizon_error" in begun.location.query:
            return dict(begun.location.query)
        return dict(
            (await browser.finish("github", await browser.consent(begun), begun.cookies)).query
        )

    guest, second = await resume(gateway), await resume(gateway)
    ticket = await ticket_of(guest)
    # Whoever else opens the address neither takes the data nor becomes the guest.
    for cookie in ("", cookies[await ticket_of(second)]):
        assert await trip(ticket, cookie) == EXPIRED
    user = await resume(gateway, {"token": (await trip(ticket))["horizon_token"]})
    assert (user.id, user.identity["provider"]) == (guest.id, "github")
    assert "key" in user.identity
    assert await ending(guest) == "login_ended"
    assert await ticket_of(user) is await ticket_of(guest) is None

    # A person who has a user already goes back to it, and the guest stays a guest.
    token = (await trip(await ticket_of(second)))["horizon_token"]
    assert (await gateway.connect(token)).id == user.id
    await second.ping()

    stand_in.person = "5678"
    assert "login has ended" in (await trip(ticket))["horizon_error"]
    assert await trip("x" + await ticket_of(second)) == await trip("é") == EXPIRED
    monkeypatch.setattr("horizon_py.auth.logins.guests._TICKET_SECONDS", 0)
    assert await trip(await ticket_of(second)) == EXPIRED
