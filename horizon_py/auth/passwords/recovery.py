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
from horizon_py.auth.passwords.credentials import new_password, normal_name
from horizon_py.auth.passwords.mail import Mailer, mailbox
from horizon_py.auth.passwords.passwords import Passwords, too_many_attempts
from horizon_py.auth.rows import CODE
from horizon_py.auth.throttle import Throttle
from horizon_py.auth.urls import app_address, with_query
from horizon_py.config.settings import Settings
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.tasks import Tasks
from horizon_py.errors import Code, HorizonError, SetupError, quote
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import LOGINS, Change

_log = logging.getLogger(__name__)

_HOUR = 3600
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
    "It works once, for an hour. If you did not sign up and ask for it, do not open it: that "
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
        if mailbox(name) is None:
            raise bad_request("The username is not an e-mail address, so it cannot be verified.")
        self._begin_sending(_VERIFY, name, network, request)
        return {}

    async def _reset(self, form: _Reset, request: web.Request) -> Doc:
        password = new_password(form.password)
        self._passwords.count_request(request)
        row, way = await self._find(_RESET, form.code)
        changed = await self._passwords.credentials.replace(way, password)
        if changed is None:
            raise _bad_code()
        await self._documents.commit(LOGINS, Change(row, None))
        if mailbox(row["name"]) is not None:
            await self._accounts.note(way["user_id"], email=row["name"])
        return await self._passwords.welcome(row["name"], changed, form)

    async def _verify(self, form: _Code, request: web.Request) -> Doc:
        self._passwords.count_request(request)
        row, way = await self._find(_VERIFY, form.code)
        if not await self._documents.commit(LOGINS, Change(row, None)):
            raise _bad_code()
        await self._accounts.note(way["user_id"], email=row["name"])
        return {"email": row["name"]}

    async def _find(self, purpose: _Purpose, code: str) -> tuple[Doc, Doc]:
        """The code's row, and the way in that it was sent for."""
        row = await self._documents.get(LOGINS, _code_id(purpose, code))
        if row is not None and time.time() < row["until"]:
            way = await self._living_way(row["name"])
            if way is not None and _hash(way["password_hash"]) == row["password"]:
                return row, way
        raise _bad_code()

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
            address = mailbox(name)
            way = await self._living_way(name) if address or self._settings.dev else None
            if way is None:
                return
            code = secrets.token_urlsafe(32)
            row = {"id": _code_id(purpose, code), "name": name, "until": time.time() + _HOUR}
            row["password"] = _hash(way["password_hash"])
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


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _bad_code() -> HorizonError:
    return HorizonError(
        Code.LOGIN_REFUSED, "This link has been used, has expired, or is wrong. Ask for a new one."
    )
