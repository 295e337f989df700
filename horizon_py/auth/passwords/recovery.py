"""Codes sent by mail, which reset a password or verify an address.

Only a code's hash is stored. It is tied to the password that the user had when it was sent, so a
new password voids all codes.
"""

import hashlib
import logging
import secrets
import time
from typing import NamedTuple
from urllib.parse import urljoin

from aiohttp import web

from horizon_py.auth.accounts import PASSWORD
from horizon_py.auth.context import Context
from horizon_py.auth.forms import Form, Handler, bad_request, route, switched_off
from horizon_py.auth.passwords.addresses import address_of, lower_case, mailbox
from horizon_py.auth.passwords.credentials import new_password, normal_name
from horizon_py.auth.passwords.mail import Mailer
from horizon_py.auth.passwords.passwords import Passwords, too_many_attempts
from horizon_py.auth.rows import CODE
from horizon_py.auth.throttle import Throttle
from horizon_py.auth.urls import app_address, with_query
from horizon_py.config.settings import Settings
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.grants import account_id
from horizon_py.engine.state.tasks import Tasks
from horizon_py.errors import Code, HorizonError, SetupError, quote
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import LOGINS, Change

_log = logging.getLogger(__name__)

_HOUR = 3600
_WEEK = 7 * 24 * _HOUR
_MOST_WAITING = 1000


class _Purpose(NamedTuple):
    parameter: str
    subject: str
    text: str


_RESET = _Purpose(
    "horizon_reset",
    "Reset your password",
    "Open this link to choose a new password:\n\n{link}\n\n"
    "It works once, for an hour. If you did not ask for it, ignore this mail: your password "
    "stays as it is.\n",
)
_VERIFY = _Purpose(
    "horizon_verify",
    "Verify your address",
    "Open this link to confirm that this address is yours:\n\n{link}\n\n"
    "It works for an hour. If you did not sign up and ask for it, do not open it: that "
    "would vouch for somebody else.\n",
)


class _Name(Form):
    username: str


class _Code(Form):
    code: str


class _Reset(_Code):
    password: str


class Recovery:
    """The routes that send a code, and those that take one."""

    def __init__(
        self, context: Context, passwords: Passwords, documents: Documents, tasks: Tasks
    ) -> None:
        self._settings = context.settings
        self._accounts = context.accounts
        self._passwords = passwords
        self._documents = documents
        self._tasks = tasks
        self._mailer = _read_mailer(context.settings)
        self._by_address = Throttle(20, _HOUR)
        self._by_name = Throttle(5, _HOUR)
        self._waiting = 0

    def routes(self) -> dict[str, Handler]:
        senders = {
            "request_reset": route(_Name, self._request_reset),
            "request_verification": route(Form, self._request_verification),
        }
        if self._mailer is None and not self._settings.dev:
            cause = "This server sends no mail: it needs smtp, mail_from and public_url."
            senders = dict.fromkeys(senders, switched_off(cause))
        return senders | {
            "reset_password": route(_Reset, self._reset),
            "verify_email": route(_Code, self._verify),
        }

    async def _request_reset(self, form: _Name, request: web.Request) -> Doc:
        name = normal_name(form.username)
        self._begin_sending(_RESET, name, self._passwords.count_request(request), request)
        return {}

    async def _request_verification(self, form: Form, request: web.Request) -> Doc:
        network = self._passwords.count_request(request)
        name = await self._passwords.name_of_holder(form)
        way = await self._accounts.find(PASSWORD, name)
        if way is None or mailbox(address_of(way, name)) is None:
            raise bad_request("The username is not an e-mail address, so it cannot be verified.")
        self._begin_sending(_VERIFY, name, network, request)
        return {}

    async def _reset(self, form: _Reset, request: web.Request) -> Doc:
        password = new_password(form.password)
        self._passwords.count_request(request)
        row = await self._row_of(_RESET, form.code)
        way = await self._way_for(row)
        changed = await self._passwords.credentials.replace(way, password)
        if changed is None:
            raise _bad_code()
        await self._documents.commit(LOGINS, Change(row, None))
        if mailbox(address := _sent_to(row)) is not None:
            await self._accounts.note(way["user_id"], email=lower_case(address))
        return await self._passwords.welcome(row["name"], changed, form)

    async def _verify(self, form: _Code, request: web.Request) -> Doc:
        self._passwords.count_request(request)
        row = await self._row_of(_VERIFY, form.code)
        email = lower_case(_sent_to(row))
        if row.get("used"):
            # People click twice, and mail scanners open a link before they do.
            if not await self._is_verified(row["name"], email):
                raise _bad_code()
            return {"email": email}
        way = await self._way_for(row)
        await self._accounts.note(way["user_id"], email=email)
        used = row | {"used": True, "password": None, "until": time.time() + _WEEK}
        # This fails only if a concurrent request has done the same.
        await self._documents.commit(LOGINS, Change(row, used))
        return {"email": email}

    async def _is_verified(self, name: str, email: str) -> bool:
        way = await self._living_way(name)
        account = way and await self._documents.get(LOGINS, account_id(way["user_id"]))
        return bool(account and account.get("email") == email)

    async def _row_of(self, purpose: _Purpose, code: str) -> Doc:
        row = await self._documents.get(LOGINS, _code_id(purpose, code))
        if row is None or row["until"] <= time.time():
            raise _bad_code()
        return row

    async def _way_for(self, code: Doc) -> Doc:
        """The way in that the code was sent for, if its password and address are still the same."""
        way = await self._living_way(code["name"])
        if (
            way is None
            or _hash(way["password_hash"]) != code["password"]
            or address_of(way, code["name"]) != _sent_to(code)
        ):
            raise _bad_code()
        return way

    async def _living_way(self, name: str) -> Doc | None:
        way = await self._accounts.find(PASSWORD, name)
        return way if way is not None and await self._accounts.user_of(way) else None

    def _begin_sending(
        self, purpose: _Purpose, name: str, network: str, request: web.Request
    ) -> None:
        """Neither the answer nor its time depends on whether the name is known."""
        if self._waiting >= _MOST_WAITING or not (
            self._by_address.take(network) and self._by_name.take((purpose.parameter, hash(name)))
        ):
            raise too_many_attempts()
        # The Host header is the sender's to choose, so it serves only for a link that is printed.
        server = self._settings.public_url or f"{request.scheme}://{request.host}"
        self._waiting += 1
        self._tasks.start(self._send(purpose, name, server))

    async def _send(self, purpose: _Purpose, name: str, server: str) -> None:
        try:
            way = await self._living_way(name)
            address = None if way is None else mailbox(address_of(way, name))
            if way is None or not (address or self._settings.dev):
                return
            code = secrets.token_urlsafe(32)
            row = {"id": _code_id(purpose, code), "name": name, "until": time.time() + _HOUR}
            row |= {"address": address_of(way, name), "password": _hash(way["password_hash"])}
            await self._documents.commit(LOGINS, Change(None, row))
            app = urljoin(f"{server}/", app_address(self._settings))
            link = with_query(app, {purpose.parameter: code})
            if self._settings.dev:
                _log.warning("%s, for %s: %s", purpose.subject, quote(name), link)
            if self._mailer is not None and address is not None:
                await self._mailer.send(address, purpose.subject, purpose.text.format(link=link))
        except (HorizonError, ValueError) as error:
            _log.warning("A code could not be sent: %s", quote(str(error)))
        finally:
            self._waiting -= 1


def _read_mailer(settings: Settings) -> Mailer | None:
    if not settings.smtp:
        return None
    if not settings.mail_from:
        raise SetupError("smtp is set, so mail_from must name the sender of the server's mail.")
    if not settings.public_url:
        raise SetupError("smtp is set, so public_url must say where the links in mail lead.")
    return Mailer(settings.smtp, settings.mail_from)


def _code_id(purpose: _Purpose, code: str) -> list[Json]:
    return [CODE, _hash(f"{purpose.parameter} {code}")]


def _sent_to(code: Doc) -> str:
    return str(code.get("address", code["name"]))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _bad_code() -> HorizonError:
    return HorizonError(
        Code.LOGIN_REFUSED, "This link has been used, has expired, or is wrong. Ask for a new one."
    )
