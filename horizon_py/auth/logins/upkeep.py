"""What a gateway does to the table of logins in the background."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import aclosing
from typing import Any

from horizon_py.auth.accounts import ANONYMOUS, PASSWORD, Accounts, name_of
from horizon_py.auth.erasing import Removal, erase
from horizon_py.auth.logins.logins import Logins
from horizon_py.auth.rows import CODE, pages_under
from horizon_py.engine.engine import Engine
from horizon_py.engine.state.grants import ACCOUNT, LOGIN, account_id, predates_removal
from horizon_py.errors import HorizonError, SetupError, unavailable
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.keys import id_key
from horizon_py.query.plans import is_id
from horizon_py.query.values import Doc
from horizon_py.store.base import LOGINS, USERS, Change

_log = logging.getLogger(__name__)

_NAMED = {"id": ["hz:named", True]}
_HOUR = 3600
_MINUTE = 60
_REST_PER_WORK = 50
_COMMAND_SECONDS = 2
_ERASED_ACCOUNT = {"id", "user_id", "removed_at", "not_before"}


class Upkeep:
    """Clears away what has ended, and gives accounts the names that older versions left out."""

    def __init__(self, engine: Engine, logins: Logins, accounts: Accounts) -> None:
        self._engine = engine
        self._documents = engine.documents
        self._logins = logins
        self._accounts = accounts
        self._naming: asyncio.Task[bool] | None = None
        self._named_at = -math.inf

    async def run(self, login_lifetime: int | None) -> None:
        await self._try(self.sweep)  # Users may have been removed while no gateway ran.
        await self._try(self._name_at_first_start)
        pause: float = min(login_lifetime or _MINUTE, _MINUTE)
        while True:
            await asyncio.sleep(pause)
            took = await self._try(self.sweep)
            pause = max(min(login_lifetime or _HOUR, _HOUR), took * _REST_PER_WORK)

    async def sweep_when(self, wanted: asyncio.Event) -> None:
        while True:
            await wanted.wait()
            # The cause is mostly an `hz user` command, which is about to erase for itself.
            await asyncio.sleep(_COMMAND_SECONDS)
            wanted.clear()
            await asyncio.sleep(await self._try(self.sweep) * _REST_PER_WORK)

    async def sweep(self) -> None:
        """Clear away what has lapsed, and what is left of removed users."""
        async with aclosing(self._documents.scan(LOGINS, Scan(PRIMARY))) as pages:
            async for page in pages:
                # Other programs write to this table too, so a row may have any shape.
                rows = [row for row in page if type(row["id"]) is list and row["id"]]
                await self._finish_removals([row for row in rows if is_id(row.get("user_id"))])
                await self._remove([row for row in rows if self._has_lapsed(row)])

    async def name_users(self) -> None:
        """Return when each user with a password has their name. It looks once a minute at most."""
        if self._naming is None or (
            self._naming.done() and time.monotonic() - self._named_at > _MINUTE
        ):
            self._naming = self._engine.tasks.start(self._name_all())
        if not await asyncio.shield(self._naming):
            raise unavailable()

    async def _name_at_first_start(self) -> None:
        if await self._documents.get(LOGINS, _NAMED["id"]) is None:
            await self.name_users()

    async def _name_all(self) -> bool:
        """False if the store failed."""
        found = False
        try:
            async for page in pages_under(self._documents, PASSWORD):
                found = True
                ways = [
                    way
                    for way, user, account in await self._with_owners(page)
                    if user and name_of(way) is not None and not predates_removal(way, account)
                ]
                await asyncio.gather(
                    *(self._accounts.note(way["user_id"], name=name_of(way)) for way in ways)
                )
            if found:
                await self._documents.commit(LOGINS, Change(None, _NAMED))
        except (HorizonError, SetupError):
            return False
        # Finding nothing costs next to nothing, and an import may bring users at any time.
        self._named_at = time.monotonic() if found else -math.inf
        return True

    def _has_lapsed(self, row: Doc) -> bool:
        if row["id"][0] == CODE:
            return bool(row["until"] <= time.time())
        return row["id"][0] == LOGIN and self._logins.is_over(row)

    async def _finish_removals(self, rows: list[Doc]) -> None:
        # The time is taken first, so that a user who is made again meanwhile keeps their new login.
        now = time.time()
        removals: dict[bytes, Removal] = {}
        leftovers = []
        for row, user, account in await self._with_owners(rows):
            user_id = row["user_id"]
            unrecorded = user is None and _shows_unrecorded_removal(row, account)
            if unrecorded:
                removals[id_key(user_id)] = Removal(user_id, now)
            elif "former_name" in row:
                removals.setdefault(id_key(user_id), Removal(user_id, row["removed_at"]))
            if row["id"][0] in (LOGIN, PASSWORD, ANONYMOUS) and (
                unrecorded or predates_removal(row, account)
            ):
                leftovers.append(row)
        await erase(self._documents, list(removals.values()))
        await self._remove(leftovers)

    async def _with_owners(self, rows: list[Doc]) -> Iterator[tuple[Doc, Doc | None, Doc | None]]:
        """Each row with its user and that user's account."""
        ids = [row["user_id"] for row in rows]
        users = await self._documents.get_many(USERS, ids)
        accounts = await self._documents.get_many(LOGINS, list(map(account_id, ids)))
        return zip(rows, users, accounts, strict=True)

    async def _remove(self, rows: list[Doc]) -> None:
        """A row that has changed since it was read stays."""
        await asyncio.gather(*(self._documents.commit(LOGINS, Change(row, None)) for row in rows))

    async def _try(self, work: Callable[[], Coroutine[Any, Any, None]]) -> float:
        """The seconds that it took."""
        await self._engine.catalog.current.wait()
        began = time.monotonic()
        try:
            await work()
        except (HorizonError, SetupError) as error:
            _log.info("The upkeep of logins was cut short, and will be tried again: %s", error)
        return time.monotonic() - began


def _shows_unrecorded_removal(row: Doc, account: Doc | None) -> bool:
    """For a row whose user is missing."""
    kind = row["id"][0]
    # These are written a moment before their user is.
    is_new_guest = kind == LOGIN and row["provider"] == ANONYMOUS and _is_recent(row["began"])
    if row.get("pending") or kind == ANONYMOUS or is_new_guest:
        return False
    if kind == ACCOUNT:
        return row.keys() != _ERASED_ACCOUNT
    return not predates_removal(row, account)


def _is_recent(moment: float) -> bool:
    return moment > time.time() - _MINUTE
