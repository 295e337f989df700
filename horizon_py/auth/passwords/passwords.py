"""The routes for signing up, logging in, and changing a password."""

from collections.abc import Hashable

from aiohttp import web

from horizon_py.auth.accounts import PASSWORD
from horizon_py.auth.context import Context
from horizon_py.auth.forms import Form, Handler, bad_request, route
from horizon_py.auth.passwords.credentials import (
    Credentials,
    new_password,
    normal_name,
    normal_password,
    same_password,
)
from horizon_py.auth.throttle import Throttle, network_of
from horizon_py.errors import Code, HorizonError
from horizon_py.query.values import Doc

_QUARTER_HOUR = 900


class _Login(Form):
    username: str
    password: str


class _Change(Form):
    old_password: str
    password: str


class Passwords:
    """Logs in whoever knows a password, and bounds how fast anybody can guess one."""

    def __init__(self, context: Context, credentials: Credentials) -> None:
        self._context = context
        self._accounts = context.accounts
        self.credentials = credentials
        self._requests = Throttle(60, 60)
        # One address runs out long before the name does, so it alone cannot lock the owner out.
        self._failures_by_both = Throttle(10, _QUARTER_HOUR)
        self._failures_by_name = Throttle(50, _QUARTER_HOUR)
        self._failures_by_address = Throttle(100, _QUARTER_HOUR)

    def routes(self) -> dict[str, Handler]:
        return {
            "signup": route(_Login, self._sign_up),
            "login": route(_Login, self._log_in),
            "change_password": route(_Change, self._change),
        }

    def count_request(self, request: web.Request) -> str:
        """The client's network."""
        network = network_of(self._context.client_address(request))
        if not self._requests.take(network):
            raise too_many_attempts()
        return network

    async def name_of_holder(self, form: Form) -> str:
        caller = await self._context.logins.holder(form.token, form.key)
        if "name" not in caller.principal.login:
            raise bad_request("This user has no username and password.")
        return str(caller.principal.login["name"])

    async def welcome(self, name: str, way: Doc | None, form: Form) -> Doc:
        """Begin a login through a way in whose password has just been shown or set."""
        user = None if way is None else await self._accounts.user_of(way)
        if way is None or user is None:
            raise _wrong()
        who = await self._context.log_in(user, PASSWORD, renewable=form.renew)
        # A change of password ends the logins that it finds, and may have looked before this one.
        if not same_password(await self._accounts.find(PASSWORD, name), way):
            await self._context.logins.end(who.token, who.key)
            raise _wrong()
        await self._accounts.note(user["id"], name=name)
        answer = {"token": who.token, "id": user["id"], "provider": PASSWORD}
        return answer | ({"key": who.key} if who.key else {})

    async def _sign_up(self, form: _Login, request: web.Request) -> Doc:
        name, password = normal_name(form.username), new_password(form.password)
        self.count_request(request)
        # Counted even if the name is taken, which bounds how fast names can be probed here.
        self._accounts.count_signup(self._context.client_address(request))
        guest = await self._context.guests.find(form.token, form.key)
        way = await self.credentials.add(form.username, password, guest and guest.principal.id)
        return await self.welcome(name, way, form)

    async def _log_in(self, form: _Login, request: web.Request) -> Doc:
        name, password = normal_name(form.username), normal_password(form.password)
        way = await self._check(name, password, self.count_request(request))
        if way is not None:
            await self.credentials.learn_address(way, form.username)
        return await self.welcome(name, way, form)

    async def _change(self, form: _Change, request: web.Request) -> Doc:
        old, new = normal_password(form.old_password), new_password(form.password)
        network = self.count_request(request)
        name = await self.name_of_holder(form)
        way = await self._check(name, old, network)
        if way is None:
            raise HorizonError(Code.LOGIN_REFUSED, "The old password is wrong.")
        return await self.welcome(name, await self.credentials.replace(way, new), form)

    async def _check(self, name: str, password: str, network: str) -> Doc | None:
        # Every attempt counts as a failure until it is known not to be one. Otherwise, any number
        # of guesses sent together would pass.
        taken = self._count_failure(name, network)
        try:
            way = await self.credentials.check(name, password)
        except HorizonError:
            _give_back(taken)
            raise
        if way is not None:
            _give_back(taken)
        return way

    def _count_failure(self, name: str, network: str) -> list[tuple[Throttle, Hashable]]:
        # Hashed to keep the throttles' keys small. Python keys its string hash at random.
        allowances: list[tuple[Throttle, Hashable]] = [
            (self._failures_by_address, network),
            (self._failures_by_both, (hash(name), network)),
            (self._failures_by_name, hash(name)),
        ]
        for count, (throttle, key) in enumerate(allowances):
            if not throttle.take(key):
                _give_back(allowances[:count])
                raise too_many_attempts()
        return allowances


def too_many_attempts() -> HorizonError:
    return HorizonError(Code.RATE_LIMITED, "Too many attempts. Wait a few minutes and try again.")


def _give_back(allowances: list[tuple[Throttle, Hashable]]) -> None:
    for throttle, key in allowances:
        throttle.give_back(key)


def _wrong() -> HorizonError:
    return HorizonError(Code.LOGIN_REFUSED, "Wrong username or password.")
