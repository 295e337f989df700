"""Names and passwords as they are stored. The hash is kept in the row of the way in."""

import time
import unicodedata

from horizon_py.api.usernames import fold_username
from horizon_py.auth.accounts import PASSWORD, Accounts
from horizon_py.auth.ending import end_logins
from horizon_py.auth.erasing import Removal, erase
from horizon_py.auth.forms import bad_request
from horizon_py.auth.passwords.addresses import lower_case, mailbox
from horizon_py.auth.passwords.hashing import Hasher
from horizon_py.auth.rows import revise
from horizon_py.engine.state.documents import Documents
from horizon_py.errors import Code, HorizonError
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import LOGINS, USERS, Change

_LONGEST_NAME = 254
_SHORTEST_PASSWORD = 8
_LONGEST_PASSWORD = 1024


class Credentials:
    """Stores and checks passwords, for the routes and for admins.

    A `username` is as somebody typed it, and a `name` is its normal form.
    """

    def __init__(self, documents: Documents, accounts: Accounts) -> None:
        self._documents = documents
        self._accounts = accounts
        self._hasher = Hasher()

    async def add(self, username: str, password: str, guest: Json = None) -> Doc:
        """A way in for a guest, or for a new user."""
        name = normal_name(username)
        await self._free(name)
        fields = await self._fields(username, password)
        return _unless_taken(await self._accounts.add(PASSWORD, name, guest=guest, **fields))

    async def attach(self, user_id: Json, username: str, password: str) -> None:
        """Give a name and a password to a user who has none."""
        name = normal_name(username)
        await self._free(name)
        fields = await self._fields(username, password)
        _unless_taken(await self._accounts.attach(user_id, PASSWORD, name, **fields))
        await self._accounts.note(user_id, name=name)

    async def learn_address(self, way: Doc, username: str) -> None:
        """At a login to a row of an older version, which kept only the name.

        If the owner's address is in another domain than the name, mail has gone astray.
        """
        name, address = normal_name(username), username.strip()
        if "address" in way or mailbox(lower_case(address)) in (None, mailbox(name)):
            return
        await self._accounts.note(way["user_id"], email=None)
        await self._documents.commit(LOGINS, Change(way, {**way, "address": address}))

    async def check(self, name: str, password: str) -> Doc | None:
        """The name's way in, if this is its password."""
        way = await self._accounts.find(PASSWORD, name) or {}
        return way if await self._hasher.matches(way.get("password_hash"), password) else None

    async def replace(self, way: Doc, password: str) -> Doc | None:
        """Set the password and end the user's logins. None if somebody else has just set one."""
        hashed = await self._hasher.hash(password)

        def replaced(row: Doc | None) -> Doc | None:
            return {**row, "password_hash": hashed} if row and same_password(row, way) else row

        row = await revise(self._documents, way["id"], replaced)
        if row is None or row.get("password_hash") != hashed:
            return None
        await end_logins(self._documents, way["user_id"])
        return row

    async def close(self) -> None:
        await self._hasher.close()

    async def _fields(self, username: str, password: str) -> Doc:
        fields = {"password_hash": await self._hasher.hash(password)}
        return fields | ({"address": username.strip()} if "@" in normal_name(username) else {})

    async def _free(self, name: str) -> None:
        """Raises if the name is taken. A removed user's name is free again."""
        old = await self._accounts.find(PASSWORD, name)
        asked_at = time.time()
        if old is None:
            return
        if await self._accounts.user_of(old) is not None:
            raise _taken()
        if await self._documents.get(USERS, old["user_id"]) is None:
            # This row may be the last trace of a removal that no gateway heard of.
            await erase(self._documents, [Removal(old["user_id"], asked_at)])
        await self._documents.commit(LOGINS, Change(old, None))


def same_password(one: Doc | None, other: Doc) -> bool:
    """Whether two readings of a way in have no change of password between them."""
    return one is not None and one.get("password_hash") == other.get("password_hash")


def normal_name(name: str) -> str:
    """The one form that all ways to type the name share."""
    name = fold_username(name)
    if not 0 < len(name) <= _LONGEST_NAME or not name.isprintable():
        raise bad_request(f"A username has 1 to {_LONGEST_NAME} printable characters.")
    return name


def normal_password(password: str) -> str:
    if len(password) > _LONGEST_PASSWORD:
        raise bad_request(f"A password has at most {_LONGEST_PASSWORD} characters.")
    if any("\ud800" <= character <= "\udfff" for character in password):
        raise bad_request("A password must be valid Unicode. Is it in UTF-8?")
    return unicodedata.normalize("NFKC", password)


def new_password(password: str) -> str:
    password = normal_password(password)
    if len(password) < _SHORTEST_PASSWORD:
        raise bad_request(f"The password needs {_SHORTEST_PASSWORD} characters or more.")
    return password


def _unless_taken(way: Doc | None) -> Doc:
    if way is None:
        raise _taken()
    return way


def _taken() -> HorizonError:
    return HorizonError(Code.DOCUMENT_EXISTS, "That username is taken.")
