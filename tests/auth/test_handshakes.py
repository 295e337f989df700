import asyncio

import pytest

from horizon_py.auth.accounts import Accounts, Subject
from horizon_py.auth.throttle import Throttle, network_of
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol.limits import Limits
from horizon_py.store.base import LOGINS, USERS


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("anonymous", "Anonymous connections are not allowed."),
        ("unauthenticated", "Unauthenticated connections are not allowed."),
        ("magic\n", 'Unknown handshake method "magic\\n"'),
    ],
)
async def test_only_tokens_are_allowed_by_default(start, method, message):
    with pytest.raises(HorizonError) as caught:
        await (await start()).handshake(method, None, "192.0.2.1")
    assert caught.value.message == message


@pytest.mark.parametrize("method", ["unauthenticated", "anonymous"])
async def test_the_log_names_the_option_once(start, store, caplog, method):
    site = await start()
    for number in range(20):
        with pytest.raises(HorizonError):
            await site.handshake(method, None, f"192.0.2.{number}")
    [line] = [record for record in caplog.records if f"allow_{method} = true" in record.message]
    assert line.levelname == "WARNING"


async def test_a_visitors_token_counts_only_while_visitors_are_allowed(start):
    site = await start(allow_unauthenticated=True)
    visitor = await site.handshake("unauthenticated", None, "192.0.2.1")
    assert (visitor.user_id, visitor.provider) == (None, "unauthenticated")
    assert await site.identify(visitor.token) == visitor
    assert (await (await start()).refusal(visitor.token)).message == (
        "JsonWebTokenError: Unauthenticated connections are not allowed."
    )


@pytest.mark.usefixtures("store")
async def test_an_anonymous_user_is_stored_as_horizon_stores_it(start, rows):
    site = await start(allow_anonymous=True)
    identity = await site.handshake("anonymous", None, "192.0.2.1")
    assert await site.identify(identity.token) == identity
    user = {"id": identity.user_id, "groups": ["default", "authenticated"], "$hz_v$": 0}
    assert user in await rows(USERS)
    [login] = await rows(LOGINS)
    assert login == {"id": ["anonymous", login["id"][1]], "user_id": identity.user_id}


async def test_sign_ups_are_bounded_for_each_network(start, rows):
    site = await start(allow_anonymous=True, limits=Limits(max_signups=2))
    for address in ("2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"):
        identity = await site.handshake("anonymous", None, address)
    with pytest.raises(HorizonError, match="max_signups is 2") as caught:
        await site.handshake("anonymous", None, "2001:db8::ffff:3")
    assert (caught.value.code, caught.value.retry) == (Code.TOO_MANY_SIGNUPS, True)
    assert len(await rows(LOGINS)) == 3
    assert await site.handshake("token", identity.token, "2001:db8::1") == identity


def test_an_ipv4_client_is_the_same_on_a_dual_stack_socket():
    assert network_of("::ffff:192.0.2.1") == network_of("192.0.2.1")
    assert network_of("::ffff:192.0.2.1") != network_of("::ffff:192.0.2.2")
    assert network_of("fe80::1%eth0") == network_of("fe80::2")


def test_an_allowance_refills_but_never_past_its_size():
    now = 0
    throttle = Throttle(2, 60, clock=lambda: now)
    assert [throttle.take("a") for _ in range(3)] == [True, True, False]
    now = 31
    assert [throttle.take("a") for _ in range(2)] == [True, False]
    now = 10_000
    assert [throttle.take("a") for _ in range(3)] == [True, True, False]


def test_a_full_throttle_forgets_the_quiet_and_remembers_the_busy():
    throttle = Throttle(1, 3600, most_keys=3)
    assert throttle.take("quiet")
    assert throttle.take("busy")
    for key in range(10):
        assert throttle.take(key)
        assert not throttle.take("busy")
    assert throttle.take("quiet")


@pytest.mark.usefixtures("store")
async def test_concurrent_first_logins_make_one_user(documents, rows):
    async def log_in():
        accounts = Accounts(documents, 1)
        return await accounts.user_of(await accounts.find_or_add("github", Subject(5)))

    users = await asyncio.gather(*(log_in() for _ in range(20)))
    [user] = [row for row in await rows(USERS) if row["id"] != "admin"]
    assert users == [user] * 20
    assert await rows(LOGINS) == [{"id": ["github", 5], "user_id": user["id"]}]


async def test_a_sign_up_that_was_cut_short_is_finished_by_the_next_login(documents):
    accounts = Accounts(documents, 1)
    begun = await accounts.add("github", 5)
    assert await documents.get(USERS, begun["user_id"]) is None
    user = await accounts.user_of(await accounts.find_or_add("github", Subject(5)))
    assert await documents.get(USERS, begun["user_id"]) == user


@pytest.mark.usefixtures("store")
async def test_subjects_that_fit_no_primary_key_stay_apart(documents):
    accounts = Accounts(documents, 1)
    subjects = ["x" * size for size in range(80, 135)] + ["é" * 100, "a\0b", "a\0c", "a"]

    async def user_ids():
        logins = (accounts.find_or_add("p" * 36, Subject(subject)) for subject in subjects)
        return [login["user_id"] for login in await asyncio.gather(*logins)]

    first = await user_ids()
    assert len(set(first)) == len(subjects)
    assert await user_ids() == first
