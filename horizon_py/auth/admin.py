"""What admins do to users, from `hz user` and from the console."""

import asyncio
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

import msgspec

from horizon_py.auth.accounts import ANONYMOUS, PASSWORD, Accounts, name_of
from horizon_py.auth.ending import end_logins
from horizon_py.auth.erasing import Removal, erase
from horizon_py.auth.forms import bad_request
from horizon_py.auth.passwords.credentials import Credentials, new_password, normal_name
from horizon_py.engine.engine import Engine
from horizon_py.engine.state.grants import ACCOUNT, LOGIN, account_id, predates_removal
from horizon_py.engine.write.trusted import trusted_caller
from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.keys import id_key, key_of
from horizon_py.query.plans import is_id
from horizon_py.query.requests import Write
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import ADMIN_USER, LOGINS, USERS, Change


class User(msgspec.Struct):
    """One user, as admins see them. It encodes as JSON, and holds no secret."""

    id: Json
    groups: list[Json]
    name: str | None = None
    email: str | None = None
    """Only an address that was verified."""
    providers: list[str] = []
    logins: int = 0
    """How many are on record. One that has lapsed counts until it is cleared away."""
    last_seen: float | None = None
    """Seconds since the epoch. It may lag by a day."""


class Admin:
    """Lists, adds, changes and removes users. Failures are `HorizonError`s, worded for people.

    It works on any engine whose catalog is current, and running gateways follow what it does.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._documents = engine.documents
        self._accounts = Accounts(engine.documents, engine.limits.max_signups)
        self._credentials = Credentials(engine.documents, self._accounts)

    async def users(
        self, search: str = "", *, after: Json = None, limit: int | None = None
    ) -> list[User]:
        """By id, past `after`. `search` is in an id, group, name, address or provider.

        Logins have no index by user, so this reads them all, and twice for a search.
        """
        wanted = search.strip().casefold()
        matches = await self._matches(wanted) if wanted else set()
        found: dict[bytes, User] = {}
        scan = Scan(PRIMARY, after=None if after is None else {"id": _valid(after)})
        async with aclosing(self._documents.scan(USERS, scan)) as pages:
            async for page in pages:
                for user in map(_user, page):
                    key = id_key(user.id)
                    if len(found) != limit and (
                        key in matches or _holds(wanted, [user.id, *user.groups])
                    ):
                        found[key] = user
                if len(found) == limit:
                    break
        async for key, row in self._rows():
            if key in found:
                _add_row(found[key], row)
        return list(found.values())

    async def find(self, text: str) -> Json:
        """The id of the one user whom this is the id, the username or the verified address of."""
        ids = [text, *([int(text)] if text.isascii() and text.isdigit() and len(text) < 16 else [])]
        if text.isprintable() and text.strip():
            way = await self._accounts.find(PASSWORD, normal_name(text))
            ids += [way["user_id"]] if way else []
        else:
            ids = []
        users = await self._documents.get_many(USERS, list(filter(is_id, ids)))
        found = {id_key(user["id"]): user["id"] for user in users if user}
        if users and users[0] and users[0]["id"] == text:
            # Anybody can sign up under a name that spells another's id, so the id comes first.
            return text
        if ids and "@" in text:
            # Anybody can also sign up under another's address, so a name does not settle it.
            others, address = await self.users(text), text.strip().lower()
            found |= {id_key(one.id): one.id for one in others if one.email == address}
        if len(found) > 1:
            raise bad_request(
                f"{quote(text)} fits several users: {quote(list(found.values()))}. Give an id."
            )
        if not found:
            raise HorizonError(
                Code.DOCUMENT_MISSING, f"No user has the id, name or address {quote(text)}."
            )
        return found.popitem()[1]

    async def add(self, username: str, password: str, groups: Sequence[str] = ()) -> Json:
        """The id of a new user, who is in these groups besides the usual ones."""
        name = normal_name(username)
        _check_groups(groups)
        way = await self._credentials.add(username, new_password(password))
        await self._accounts.user_of(way)
        await self._accounts.note(way["user_id"], name=name)
        if groups:
            await self.change_groups(way["user_id"], add=groups)
        return way["user_id"]

    async def set_password(self, user_id: Json, password: str, username: str | None = None) -> None:
        """Also logs the user out everywhere. A user who has no password yet needs a name."""
        password = new_password(password)
        name = None if username is None else normal_name(username)
        await self._existing(user_id)
        account = await self._documents.get(LOGINS, account_id(user_id))
        ways = [row for row in await self._rows_of(user_id) if _provider(row) == PASSWORD]
        way = next((way for way in ways if not predates_removal(way, account)), None)
        if way is None:
            if username is None:
                raise bad_request("This user has no username yet. Give one with the password.")
            await self._credentials.attach(user_id, username, password)
            await end_logins(self._documents, user_id)
        elif name is not None and await self._accounts.find(PASSWORD, name) != way:
            raise bad_request("This user has another username, which cannot be changed.")
        elif await self._credentials.replace(way, password) is None:
            raise bad_request("The password was changed by somebody else just now. Try again.")
        await _next_second()

    async def change_groups(
        self,
        user_id: Json,
        groups: Sequence[str] | None = None,
        *,
        add: Sequence[str] = (),
        remove: Sequence[str] = (),
    ) -> list[Json]:
        """Replace the groups if `groups` is given, then add and remove. Gives the outcome."""
        _check_groups([*(groups or ()), *add])
        doc = await self._existing(user_id)
        old = _user(doc).groups
        new: list[Json] = []
        for name in [*(old if groups is None else groups), *add]:
            if name not in new and name not in remove:
                new.append(name)
        if new != old:
            await self._write("replace", {**doc, "groups": new})
        return new

    async def log_out(self, user_id: Json) -> None:
        """End all logins of the user, and all tokens that were made for them so far."""
        await self._existing(user_id)
        await end_logins(self._documents, user_id)
        await _next_second()

    async def remove(self, user_id: Json) -> None:
        """Remove the user with their password, name and address, if references allow it."""
        await self._existing(user_id)
        if user_id == ADMIN_USER["id"]:
            raise bad_request("The user admin cannot be removed: the server would make it again.")
        # If this process is killed after the removal, a sweep finds the user by this note.
        await self._accounts.note(user_id, removing=True)
        try:
            await self._write("remove", {"id": user_id})
        except HorizonError as error:
            if error.code is not Code.OUTCOME_UNKNOWN:
                await self._accounts.note(user_id, removing=None)
            raise
        await erase(self._documents, [Removal(user_id, time.time())])
        # A provider's row stays: without it, an open page would go on as a new user.
        rows = [r for r in await self._rows_of(user_id) if _provider(r) in (PASSWORD, ANONYMOUS)]
        await asyncio.gather(*(self._documents.commit(LOGINS, Change(row, None)) for row in rows))
        await _next_second()

    async def close(self) -> None:
        await self._credentials.close()

    async def _existing(self, user_id: Json) -> Doc:
        if doc := await self._documents.get(USERS, _valid(user_id)):
            return doc
        raise HorizonError(Code.DOCUMENT_MISSING, f"No user has the id {quote(user_id)}.")

    async def _write(self, verb: str, doc: Doc) -> None:
        """As any trusted write, so that the schema's shape and references hold."""
        [result] = await self._engine.write(trusted_caller(), Write(USERS, verb, [doc]))
        if "error" in result:
            raise HorizonError(Code(result["code"]), result["error"])

    async def _rows(self) -> AsyncGenerator[tuple[bytes, Doc], None]:
        """Each row about a user, with the key of that user's id."""
        async with aclosing(self._documents.scan(LOGINS, Scan(PRIMARY))) as pages:
            async for page in pages:
                for row in page:
                    if (
                        (key := key_of(row.get("user_id")))
                        and type(row["id"]) is list
                        and row["id"]
                    ):
                        yield key, row

    async def _matches(self, wanted: str) -> set[bytes]:
        """The keys of the users whose name, address or provider holds the text."""
        matches: set[bytes] = set()
        guests: set[bytes] = set()
        others: set[bytes] = set()
        async for key, row in self._rows():
            provider = _provider(row)
            if provider != ANONYMOUS and _holds(wanted, [row.get("email"), _name(row), provider]):
                matches.add(key)
            if provider and wanted in ANONYMOUS:
                (guests if provider == ANONYMOUS else others).add(key)
        return matches | (guests - others)

    async def _rows_of(self, user_id: Json) -> list[Doc]:
        wanted = id_key(user_id)
        return [row async for key, row in self._rows() if key == wanted]


def _user(doc: Doc) -> User:
    groups = doc.get("groups")
    return User(doc["id"], groups if type(groups) is list else [])


def _add_row(user: User, row: Doc) -> None:
    user.name = _name(row) or user.name
    user.email = row.get("email", user.email)
    if (provider := _provider(row)) and provider not in user.providers:
        user.providers.append(provider)
        # A guest who has signed up is one no longer.
        if len(user.providers) > 1 and ANONYMOUS in user.providers:
            user.providers.remove(ANONYMOUS)
    if row["id"][0] == LOGIN and not row.get("ended"):
        user.logins += 1
        user.last_seen = max(user.last_seen or 0, row.get("seen") or row["began"])


def _name(row: Doc) -> str | None:
    return row.get("name") if row["id"][0] == ACCOUNT else name_of(row)


def _provider(row: Doc) -> str | None:
    """None for a row that is not a way in."""
    kind = str(row["id"][0])
    return None if kind in (ACCOUNT, LOGIN) else kind


def _holds(wanted: str, values: list[Json]) -> bool:
    return any(value is not None and wanted in str(value).casefold() for value in values)


def _valid(user_id: Json) -> Json:
    if not is_id(user_id):
        raise bad_request(f"{quote(user_id)} cannot be a user's id.")
    return user_id


def _check_groups(groups: Sequence[str]) -> None:
    for name in groups:
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise bad_request(f"{quote(name)} cannot be the name of a group.")


async def _next_second() -> None:
    """Tokens of this second count as ended. One that is made after this returns does not."""
    await asyncio.sleep(1.01 - time.time() % 1)
