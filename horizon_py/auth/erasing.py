"""What follows the removal of a user: their tokens end for good, and their secrets are erased.

1. The account is marked with the time of the removal. From then on no earlier token, login or
   password counts, even if a new user gets the same id.
2. The logins, the password and the mailed codes are deleted.

Both steps can be repeated, by several processes at once. The sweep in `logins/upkeep.py` finishes
what a kill cut short.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from horizon_py.auth.accounts import PASSWORD, way_id
from horizon_py.auth.rows import CODE, pages_under, revise
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.grants import LOGIN, account_id, mark_removed, predates_removal
from horizon_py.engine.state.tasks import Tasks, together
from horizon_py.errors import HorizonError, SetupError, unavailable
from horizon_py.query.keys import id_key, key_of
from horizon_py.query.values import Doc, Json

_log = logging.getLogger(__name__)

_AT_ONCE = 256
_RETRY_SECONDS = 1
_PATIENCE_SECONDS = 5


class Removal(NamedTuple):
    user_id: Json
    at: float
    """When the user was known to be gone, in seconds since the epoch."""


async def erase(documents: Documents, removals: Sequence[Removal]) -> None:
    """Take both steps for each of these users."""
    marked = await together([_mark(documents, removal) for removal in removals])
    accounts = [account for account in marked if account]
    if names := {account["former_name"] for account in accounts if "former_name" in account}:
        async for page in pages_under(documents, CODE):
            codes = [code for code in page if code["name"] in names]
            await together([revise(documents, code["id"], lambda _: None) for code in codes])
    await together([_delete_rows(documents, account) for account in accounts])


async def _mark(documents: Documents, removal: Removal) -> Doc | None:
    mark = partial(mark_removed, user_id=removal.user_id, at=removal.at)
    return await revise(documents, account_id(removal.user_id), mark)


async def _delete_rows(documents: Documents, account: Doc) -> None:
    user_key = key_of(account["user_id"])

    def unless_the_users(row: Doc | None) -> Doc | None:
        # The name may be somebody else's by now, and a newer row is that of the id's next user.
        theirs = row and key_of(row.get("user_id")) == user_key and predates_removal(row, account)
        return None if theirs else row

    def without_name(row: Doc | None) -> Doc | None:
        return row and {field: value for field, value in row.items() if field != "former_name"}

    async for page in pages_under(documents, LOGIN, account["id"][1]):
        await together([revise(documents, login["id"], unless_the_users) for login in page])
    if "former_name" in account:
        await revise(documents, way_id(PASSWORD, account["former_name"]), unless_the_users)
        await revise(documents, account["id"], without_name)


class _Waiting(NamedTuple):
    removal: Removal
    erased: asyncio.Event


class Eraser:
    """Erases the users whose removal this gateway hears of, whoever removed them."""

    def __init__(self, documents: Documents) -> None:
        self._documents = documents
        self._tasks = Tasks()
        self._worker: asyncio.Task[None] | None = None
        self._waiting: dict[bytes, _Waiting] = {}
        self.sweep_wanted = asyncio.Event()
        """Set when removals may have gone unheard, so that only a sweep can find them."""

    def removed(self, user_id: Json) -> None:
        if self._worker is None or self._worker.done():
            self._worker = self._tasks.start(self._work())
        earlier = self._waiting.get(key := id_key(user_id))
        erased = earlier.erased if earlier else asyncio.Event()
        self._waiting[key] = _Waiting(Removal(user_id, time.time()), erased)

    def missed(self) -> None:
        self.sweep_wanted.set()

    async def wait_for(self, user_id: Json) -> bool:
        """Return when no removal of this user is left to erase. True if one was."""
        waiting = self._waiting.get(id_key(user_id)) if self._waiting else None
        if waiting is None:
            return False
        try:
            await asyncio.wait_for(waiting.erased.wait(), _PATIENCE_SECONDS)
        except TimeoutError:
            raise unavailable() from None
        return True

    async def close(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._tasks.finish(), _PATIENCE_SECONDS)
        await self._tasks.stop()

    async def _work(self) -> None:
        failing = False
        while batch := dict(islice(self._waiting.items(), _AT_ONCE)):
            try:
                await erase(self._documents, [waiting.removal for waiting in batch.values()])
            except (HorizonError, SetupError) as error:
                if not failing:
                    _log.warning("Erasing a removed user's logins will be tried again: %s", error)
                failing = True
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            for key, waiting in batch.items():
                if self._waiting[key] is waiting:  # If not, the user was removed once more.
                    self._waiting.pop(key).erased.set()
