"""Users and the ways in that lead to them, in Horizon 2.0's layout.

A way in is a row `{id: [provider, subject], user_id}`. Whoever writes it first decides the user's
id, so concurrent first logins agree. The row is marked `pending` until the user is written too:
that tells a sign-up that was cut short, which the next login finishes, from a deleted user.
Likewise, one for a guest is marked `guest` until it is known to be that guest's only one.
"""

import asyncio
import hashlib
import time
import uuid
from collections.abc import Awaitable, Callable
from typing import Final, NamedTuple, TypeVar

from horizon_py.auth.ending import end_logins
from horizon_py.auth.rows import contended, revise
from horizon_py.auth.throttle import Throttle, network_of
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.grants import account_id, login_ended, predates_removal
from horizon_py.errors import Code, HorizonError
from horizon_py.query.documents import check_id
from horizon_py.query.values import VERSION, Doc, Json
from horizon_py.store.base import LOGINS, USERS, Change

ANONYMOUS: Final = "anonymous"
PASSWORD: Final = "password"  # noqa: S105
USUAL_GROUPS: Final = ("default", "authenticated")

_HOUR = 3600
_TRIES = 3

_T = TypeVar("_T")


class Subject(NamedTuple):
    """Who a provider says that somebody is."""

    id: str | int
    rounded_id: float | None = None
    """What Horizon 2.0 stored for a number too large for JavaScript. Several ids share it."""
    email: str | None = None
    """An address that the provider has verified."""


class Accounts:
    """Finds and makes users by their ways in, and keeps the name and address of each."""

    def __init__(self, documents: Documents, max_signups: int) -> None:
        self._documents = documents
        self._max_signups = max_signups
        self._signups = Throttle(max_signups, _HOUR)

    def count_signup(self, address: str) -> None:
        if not self._signups.take(network_of(address)):
            raise HorizonError(
                Code.TOO_MANY_SIGNUPS,
                f"Too many new accounts from this address: max_signups is {self._max_signups} "
                "an hour. Try again later.",
            )

    async def create_anonymous(self, log_in: Callable[[str], Awaitable[_T]]) -> _T:
        """Make a guest, and give what `log_in` makes of their id."""
        user_id = _new_id()
        way = {"id": [ANONYMOUS, _new_id()], "user_id": user_id}

        async def create() -> None:
            await asyncio.gather(
                self._documents.commit(LOGINS, Change(None, way)),
                self._documents.commit(USERS, Change(None, _new_user(user_id))),
            )

        # Nobody else knows these ids, so the writes need no order, and can share a commit.
        return (await asyncio.gather(create(), log_in(user_id)))[1]

    async def find(self, provider: str, subject: str | int) -> Doc | None:
        return await self._documents.get(LOGINS, way_id(provider, subject))

    async def add(
        self,
        provider: str,
        subject: str | int,
        *,
        guest: Json = None,
        **fields: Json,
    ) -> Doc | None:
        """A way in for a guest or a new user, to be finished by `user_of`. None if it is taken."""
        new = {"user_id": _new_id(), "pending": True}
        user = new if guest is None else {"user_id": guest, "guest": True}
        way = {"id": way_id(provider, subject), **user, **fields}
        return way if await self._documents.commit(LOGINS, Change(None, way)) else None

    async def find_or_add(self, provider: str, subject: Subject, guest: Json = None) -> Doc:
        for _ in range(_TRIES):
            way = (
                await self.find(provider, subject.id)
                or await self._claim_rounded(provider, subject)
                or await self.add(provider, subject.id, guest=guest)
            )
            if way is not None:
                return way
        raise contended()

    async def attach(
        self, user_id: Json, provider: str, subject: str, **fields: Json
    ) -> Doc | None:
        """A way in that an admin gives to a user. None if it is taken."""
        way = {"id": way_id(provider, subject), "user_id": user_id, "began": time.time(), **fields}
        return way if await self._documents.commit(LOGINS, Change(None, way)) else None

    async def note(self, user_id: Json, **fields: Json) -> None:
        """Set fields of the user's account. None removes one."""

        def noted(account: Doc | None) -> Doc | None:
            merged = {**(account or {}), **fields}.items()
            kept = {name: value for name, value in merged if value is not None}
            return {**kept, "user_id": user_id} if kept.keys() - {"id", "user_id"} else None

        await revise(self._documents, account_id(user_id), noted)

    async def user_of(self, way: Doc) -> Doc | None:
        """The way's user, or None if that user has been deleted."""
        if way["id"][0] == PASSWORD:
            # Until it is erased, a removed user's password must not lead to the id's next user.
            account = await self._documents.get(LOGINS, account_id(way["user_id"]))
            if predates_removal(way, account):
                return None
        if way.get("guest"):
            await self._settle(way)
        if not way.get("pending"):
            return await self._documents.get(USERS, way["user_id"])
        user = await self.restore_user(way)
        finished = {name: value for name, value in way.items() if name != "pending"}
        # This fails only if a concurrent login has done the same.
        await self._documents.commit(LOGINS, Change(way, finished))
        return user

    async def restore_user(self, way: Doc) -> Doc:
        """The way's user, written anew if there is none."""
        user = _new_user(way["user_id"])
        if await self._documents.commit(USERS, Change(None, user)):
            return user
        existing = await self._documents.get(USERS, way["user_id"])
        if existing is None:
            raise contended()
        return existing

    async def _settle(self, way: Doc) -> None:
        """Let this be the way in by which a guest stops being one, or take it back."""

        def claim(account: Doc | None) -> Doc:
            return {"settled_by": way["id"], "user_id": way["user_id"], **(account or {})}

        account = await revise(self._documents, account_id(way["user_id"]), claim)
        if account is None or account["settled_by"] != way["id"]:
            await self._documents.commit(LOGINS, Change(way, None))
            raise login_ended()
        # No password guards the guest's login, so it must not lead to the account.
        await end_logins(self._documents, way["user_id"])
        finished = {name: value for name, value in way.items() if name != "guest"}
        await self._documents.commit(LOGINS, Change(way, finished))

    async def _claim_rounded(self, provider: str, subject: Subject) -> Doc | None:
        """Horizon 2.0's row for a rounded id, which belongs to the first exact id that asks."""
        if subject.rounded_id is None:
            return None
        for _ in range(_TRIES):
            way = await self._documents.get(LOGINS, [provider, subject.rounded_id])
            if way is None:
                return None
            if "exact_id" in way:
                return way if way["exact_id"] == subject.id else None
            claimed = {**way, "exact_id": subject.id}
            if await self._documents.commit(LOGINS, Change(way, claimed)):
                return claimed
        raise contended()


def name_of(way: Doc) -> str | None:
    """The username of a password's row, if its id spells that out. A very long one is hashed."""
    match way["id"]:
        case [provider, str(name)] if provider == PASSWORD and not way.get("guest"):
            return name
    return None


def way_id(provider: str, subject: str | int) -> list[Json]:
    try:
        check_id([provider, subject])
    except HorizonError:
        # It is too long, or holds NUL. With three parts, no subject can spell out this key.
        return [provider, "sha256", hashlib.sha256(str(subject).encode()).hexdigest()]
    return [provider, subject]


def _new_id() -> str:
    return str(uuid.uuid4())


def _new_user(user_id: Json) -> Doc:
    return {"id": user_id, "groups": list(USUAL_GROUPS), VERSION: 0}
