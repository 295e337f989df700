"""Resetting a password and verifying an address, through a real SMTP server on loopback."""

import asyncio
import logging
import re
import time

import pytest

from horizon_py.auth.admin import Admin
from horizon_py.auth.passwords.addresses import mailbox
from horizon_py.auth.passwords.mail import Mailer
from horizon_py.errors import SetupError
from horizon_py.store.base import LOGINS, Change
from tests.auth.post_office import LOGIN, SENDER
from tests.auth.site import all_rows
from tests.auth.wire import NEW_PASSWORD, PASSWORD, SCHEMA, ending, enter, post, resume
from tests.support.wire import eventually

pytestmark = pytest.mark.usefixtures("cheap_hashes")
embedded = pytest.mark.parametrize("store", ["sqlite"], indirect=True)
ADA = "ada@example.com"


@pytest.fixture
async def gateway(serve, post_office):
    mail = {"smtp": f"smtp://{await post_office.open()}", "mail_from": SENDER}
    return await serve(SCHEMA, allow_passwords=True, public_url="https://app.example/a", **mail)


async def test_a_code_resets_once_and_ends_every_login(gateway, post_office, store):
    await gateway.admin.put("named", {"id": 1, "email": ADA})
    old = await resume(gateway, await enter(gateway, "signup", ADA))
    await enter(gateway, "signup", "plain")
    assert await old.ids("named") == []
    codes = []
    for name in ("nobody@example.com", "plain", "ADA@example.com", ADA):
        assert await post(gateway, "request_reset", username=name) == (200, {})
    for _ in range(2):
        link = await post_office.link_to(ADA)
        assert str(link).startswith("https://app.example/a/?horizon_reset=")
        codes.append(link.query["horizon_reset"])
    assert not [code for code in codes if code in str(await all_rows(store))]

    assert (await post(gateway, "verify_email", code=codes[0]))[0] == 401
    assert (await post(gateway, "reset_password", code=codes[0], password="short"))[0] == 400
    tries = [post(gateway, "reset_password", code=codes[0], password=NEW_PASSWORD) for _ in "ab"]
    (done, login), (refused, _) = sorted(await asyncio.gather(*tries), key=lambda one: one[0])
    assert (done, refused, login["id"]) == (200, 401, old.id)
    assert await ending(old) == "login_ended"
    for code in codes:
        assert (await post(gateway, "reset_password", code=code, password=PASSWORD))[0] == 401
    assert (await post(gateway, "login", username=ADA, password=PASSWORD))[0] == 401
    # Having read the mail proves the address.
    new = await resume(gateway, await enter(gateway, "login", ADA, NEW_PASSWORD))
    assert await new.ids("named") == [1]
    assert post_office.letters == []


async def test_a_verified_address_reaches_open_watches(gateway, post_office):
    await gateway.admin.put("named", {"id": 1, "email": ADA})
    login = await enter(gateway, "signup", ADA)
    watch = await (await resume(gateway, login)).watch("named")
    assert (await post(gateway, "request_verification", await enter(gateway, "signup")))[0] == 400
    assert await post(gateway, "request_verification", login) == (200, {})
    code = (await post_office.link_to(ADA)).query["horizon_verify"]
    assert watch.rows == []
    assert (await post(gateway, "reset_password", code=code, password=NEW_PASSWORD))[0] == 401
    assert await post(gateway, "verify_email", code=code) == (200, {"email": ADA})
    await watch.shows([1])
    assert await post(gateway, "verify_email", code=code) == (200, {"email": ADA})
    used = code

    # Whoever takes the name next has proved nothing, and the old user's codes are not for them.
    await post(gateway, "request_reset", username=ADA)
    code = (await post_office.link_to(ADA)).query["horizon_reset"]
    await gateway.admin.write("remove", "users", {"id": login["id"]})
    assert await (await resume(gateway, await enter(gateway, "signup", ADA))).ids("named") == []
    assert (await post(gateway, "reset_password", code=code, password=NEW_PASSWORD))[0] == 401
    assert (await post(gateway, "verify_email", code=used))[0] == 401


async def test_a_verification_link_can_be_opened_again(gateway, post_office):
    login = await enter(gateway, "signup", ADA)
    await post(gateway, "request_verification", login)
    code = (await post_office.link_to(ADA)).query["horizon_verify"]
    clicks = await asyncio.gather(*(post(gateway, "verify_email", code=code) for _ in range(3)))
    assert clicks == [(200, {"email": ADA})] * 3
    await enter(gateway, "change_password", "", NEW_PASSWORD, login, old_password=PASSWORD)
    assert await post(gateway, "verify_email", code=code) == (200, {"email": ADA})

    # It only reports, and verifies nothing anew.
    await gateway.server._shared.authenticator._accounts.note(login["id"], email=None)
    assert (await post(gateway, "verify_email", code=code))[0] == 401


async def test_mail_goes_to_the_address_as_its_owner_gave_it(gateway, post_office):
    admin = Admin(gateway.engine)
    await gateway.user("old")
    await enter(gateway, "signup", "info@straße.example")
    await enter(gateway, "signup", " Ada@BÜCHER.example")
    await admin.add("info@οδός.example", PASSWORD)
    await admin.set_password("old", PASSWORD, "post@maße.example")
    await admin.close()
    for asked, sent_to, proven in [
        ("info@strasse.example", "info@xn--strae-oqa.example", "info@straße.example"),
        ("ada@bücher.example", "Ada@xn--bcher-kva.example", "ada@bücher.example"),
        ("info@οδός.example", "info@xn--pxavk3b.example", "info@οδός.example"),
        ("post@maße.example", "post@xn--mae-6ka.example", "post@maße.example"),
    ]:
        await post(gateway, "request_reset", username=asked)
        code = (await post_office.link_to(sent_to)).query["horizon_reset"]
        login = await enter(gateway, "reset_password", "", NEW_PASSWORD, code=code)
        assert (await gateway.engine.callers.login_of(login["id"]))["email"] == proven
        await post(gateway, "request_verification", login)
        code = (await post_office.link_to(sent_to)).query["horizon_verify"]
        assert await post(gateway, "verify_email", code=code) == (200, {"email": proven})


async def test_no_mail_goes_to_an_address_that_a_name_only_folds_to(gateway, post_office):
    for username in ("straße@example.com", "a@\uff45xample.com", "b\uff20example.com"):
        login = await enter(gateway, "signup", username)
        assert (await post(gateway, "request_verification", login))[0] == 400
        assert await post(gateway, "request_reset", username=username) == (200, {})
    await enter(gateway, "signup", ADA)
    await post(gateway, "request_reset", username=ADA)
    await post_office.link_to(ADA)
    assert post_office.letters == []


async def test_an_older_account_gets_its_address_at_the_next_login(gateway, post_office, store):
    folded = "info@strasse.example"
    await enter(gateway, "signup", folded)
    [way] = await store.get(LOGINS, [["password", folded]])
    await store.commit(LOGINS, [Change(way, {k: v for k, v in way.items() if k != "address"})])
    await enter(gateway, "login", folded.upper())
    await post(gateway, "request_reset", username=folded)
    astray = (await post_office.link_to(folded)).query["horizon_reset"]

    await enter(gateway, "login", "info@straße.example")
    assert (await post(gateway, "reset_password", code=astray, password=NEW_PASSWORD))[0] == 401
    await post(gateway, "request_reset", username=folded)
    await post_office.link_to("info@xn--strae-oqa.example")


@embedded
async def test_a_code_lasts_an_hour_and_is_then_cleared_away(gateway, post_office, store):
    await enter(gateway, "signup", ADA)
    await post(gateway, "request_reset", username=ADA)
    code = (await post_office.link_to(ADA)).query["horizon_reset"]
    [row] = [row for row in await all_rows(store) if row["id"][0] == "hz:code"]
    assert row["until"] == pytest.approx(time.time() + 3600, abs=60)
    await store.commit(LOGINS, [Change(row, row | {"until": time.time()})])
    assert (await post(gateway, "reset_password", code=code, password=NEW_PASSWORD))[0] == 401
    await gateway.server._shared.authenticator.upkeep.sweep()
    assert await store.get(LOGINS, [row["id"]]) == [None]


@embedded
async def test_requests_are_throttled_alike_for_all_names(gateway, post_office):
    await enter(gateway, "signup", ADA)
    for name in (ADA, "nobody@example.com"):
        statuses = [(await post(gateway, "request_reset", username=name))[0] for _ in range(6)]
        assert statuses == [200] * 5 + [429]
    others = [(await post(gateway, "request_reset", username=f"u{n}"))[0] for n in range(9)]
    assert others == [200] * 8 + [429]
    await eventually(lambda: len(post_office.letters) == 5)


@embedded
async def test_without_mail_only_dev_mode_gives_a_link(serve, caplog):
    status, answer = await post(await serve(allow_passwords=True), "request_reset", username="ada")
    assert (status, "smtp" in answer["error"]) == (404, True)
    dev = await serve(allow_passwords=True, dev=True)
    await enter(dev, "signup")
    await post(dev, "request_reset", username="ada")
    found = await eventually(lambda: re.search(rf"{dev.url}/\?horizon_reset=(\S+)", caplog.text))
    await enter(dev, "reset_password", "", NEW_PASSWORD, code=found[1])
    assert await dev.engine.callers.login_of(
        (await enter(dev, "login", "ada", NEW_PASSWORD))["id"]
    ) == {"name": "ada"}


@pytest.mark.parametrize(
    ("url", "server", "arrives"),
    [
        ("smtp://{}", {}, True),
        ("smtp://{}", {"security": "starttls", "trusted": False}, True),
        ("smtp://LOGIN@{}", {"security": "starttls", "login": True, "trusted": False}, True),
        ("smtp+starttls://{}", {"security": "starttls", "trusted": False}, False),
        ("smtp://LOGIN@{}", {"security": "starttls", "login": True}, True),
        ("smtp+starttls://{}", {"security": "starttls"}, True),
        ("smtps://LOGIN@{}", {"security": "tls", "login": True}, True),
        ("smtp+starttls://LOGIN@{}", {"login": True}, False),
        ("smtps://LOGINx@{}", {"security": "tls", "login": True}, False),
        ("smtps://LOGIN@{}", {"security": "tls", "login": True, "trusted": False}, False),
    ],
)
async def test_ways_to_reach_the_mail_server(post_office, caplog, url, server, arrives):
    caplog.set_level(logging.DEBUG, "horizon_py")
    url = url.format(await post_office.open(**server)).replace("LOGIN", LOGIN)
    await Mailer(url, "Zoë's app <app@example.com>").send(ADA, "A subject", "A text\n")
    assert ("Mail could not be sent" in caplog.text) != arrives
    assert "s3cr" not in caplog.text
    assert len(post_office.letters) == arrives
    for to, letter in post_office.letters:
        assert (to, letter["To"], letter["From"]) == ([ADA], ADA, "Zoë's app <app@example.com>")
        assert letter["Date"] and letter["Message-ID"]


async def test_a_password_goes_to_another_host_only_under_a_good_certificate(
    post_office, monkeypatch, caplog
):
    monkeypatch.setattr("horizon_py.auth.passwords.mail.is_loopback", lambda host: False)
    host = await post_office.open("starttls", login=True, trusted=False)
    await Mailer(f"smtp://{LOGIN}@{host}", SENDER).send(ADA, "A subject", "A text\n")
    assert (post_office.letters, "CERTIFICATE_VERIFY_FAILED" in caplog.text) == ([], True)


@pytest.mark.parametrize(
    ("sender", "header"),
    [
        ("Shop <app@bücher.example>", "Shop <app@xn--bcher-kva.example>"),
        ("app@Straße.example", "app@xn--strae-oqa.example"),
        ('"Bücher, Inc." <app@bücher.example>', '"Bücher, Inc." <app@xn--bcher-kva.example>'),
    ],
)
async def test_the_senders_domain_is_written_in_punycode(post_office, sender, header):
    await Mailer(f"smtp://{await post_office.open()}", sender).send(ADA, "A subject", "A text\n")
    [(_, letter)] = post_office.letters
    assert (letter["From"], letter["From"].defects) == (header, ())


def test_only_a_bare_address_is_written_to():
    for name in (
        *("ada", "@example.com", "ada@", "a@b@example.com", "a@example.com,b@example.com"),
        *("Ada <a@example.com>", '"a b"@example.com', "a@example.com\r\nBcc: b@example.com"),
        *("a@example.com\n", "=?utf-8?q?a=0abcc?=@example.com", "a%b.example@example.com"),
        *(
            "a@[127.0.0.1]",
            "a@example..com",
            "a@exam\u200dple.com",
            "a@example。com",
            "é@example.com",
        ),
    ):
        assert mailbox(name) is None, name
    assert mailbox("o'neil+app@bücher.example") == "o'neil+app@xn--bcher-kva.example"
    assert mailbox("a@ΟΔΌΣ-1.example") == mailbox("a@οδόσ-1.example") != mailbox("a@οδός-1.example")


@embedded
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"mail_from": None}, "mail_from must name"),
        ({"public_url": None}, "public_url must say"),
        ({"mail_from": "app"}, "mail_from should be an address"),
        ({"mail_from": "a@example.com\nBcc: b@example.com"}, "mail_from should be an address"),
        ({"smtp": "localhost:25"}, "smtp should be"),
        ({"smtp": "smtp://app:s3cr/et@localhost"}, "write / as %2F"),
    ],
)
async def test_a_mistake_in_the_settings_stops_the_start(serve, change, words):
    good = {"smtp": "smtp://localhost", "mail_from": SENDER, "public_url": "https://app.example"}
    with pytest.raises(SetupError, match=words) as caught:
        await serve(allow_passwords=True, **good | change)
    assert "s3cr" not in str(caught.value)
