"""Who is signed in, kept in step with the `users` collection and the table of logins."""

import asyncio
import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.feeds import Feeds
from horizon_py.engine.state.grants import (
    ACCOUNT,
    LOGIN,
    Grant,
    account_id,
    login_ended,
    login_fields,
    tag_of,
)
from horizon_py.engine.state.queues import Queues
from horizon_py.engine.state.router import EVERY_CHANGE
from horizon_py.engine.state.tasks import together
from horizon_py.errors import Code, HorizonError, SetupError, unavailable
from horizon_py.query.keys import id_key
from horizon_py.query.plans import is_id
from horizon_py.query.values import Doc, Json, identical
from horizon_py.rules.model.principal import Principal
from horizon_py.store.base import LOGINS, USERS, Change

_FETCHES_AT_ONCE = 16
_MENDING_SECONDS = 0.5
_USER = "user"


class OpenWatch(Protocol):
    def authorize(self) -> None: ...

    def close(self) -> None: ...


class RemovalListener(Protocol):
    """Whoever puts the removal of users on record, so that their tokens stay ended."""

    def removed(self, user_id: Json) -> None: ...

    def missed(self) -> None:
        """Users may have been removed without a call of `removed`."""

    async def wait_for(self, user_id: Json) -> bool:
        """Return when each removal of this user is on record. True if that took a wait."""


class Caller:
    """One connection, as the engine sees it."""

    __slots__ = (
        "_fetching",
        "ended",
        "grant",
        "judging",
        "key",
        "on_end",
        "principal",
        "watches",
        "writing",
    )

    def __init__(self, principal: Principal, on_end: Callable[[HorizonError], None]) -> None:
        self.principal = principal
        self.key = None if principal.user is None else id_key(principal.id)
        self.on_end = on_end
        self.grant: Grant | None = None
        """None for a visitor, and for a caller that no token made."""
        self._fetching: asyncio.Semaphore | None = None
        self.ended: HorizonError | None = None
        """Why it may do no more. Requests that are under way check this before they act."""
        self.watches: set[OpenWatch] = set()
        self.judging: dict[asyncio.Future[str], None] = {}
        """Validator jobs of its reads that no task waits for."""
        self.writing: Queues = {}
        """Its writes to a document apply in the order sent."""

    @property
    def owner(self) -> Hashable:
        """Whom the time spent in validators is charged to."""
        return self.key or id(self)

    @property
    def fetching(self) -> asyncio.Semaphore:
        """Each running fetch holds a page of rows, however long its reader stalls."""
        self._fetching = self._fetching or asyncio.Semaphore(_FETCHES_AT_ONCE)
        return self._fetching

    def close_watches(self) -> None:
        for watch in list(self.watches):
            watch.close()

    def drop_reads(self) -> None:
        for job in list(self.judging):
            job.cancel()

    def end(self, reason: HorizonError) -> None:
        if self.ended is None:
            self.ended = reason
            self.close_watches()
            self.on_end(reason)


def _deleted() -> HorizonError:
    return HorizonError(Code.USER_DELETED, "User account has been deleted.")


def _shut_out() -> HorizonError:
    return HorizonError(Code.LOGIN_REFUSED, "This user is not allowed to log in.")


class _Listener(NamedTuple):
    """Two of the callers' methods, as the listener of one collection."""

    on_change: Callable[[bytes, Change], None]
    on_missed: Callable[[], None]

    def changed(self, key: bytes, change: Change) -> None:
        self.on_change(key, change)

    def missed(self) -> None:
        self.on_missed()


_Rows = dict[Hashable, Doc | None]
"""Rows about one user: its document at `_USER`, its account at `ACCOUNT`, and `(LOGIN, id)`."""


class Callers:
    """All callers of one gateway. A change to a user, an account or a login reaches its own."""

    def __init__(
        self, documents: Documents, feeds: Feeds, catalog: Catalog, on_missed: Callable[[], None]
    ) -> None:
        self._documents = documents
        self._feeds = feeds
        self._catalog = catalog
        self._on_missed = on_missed
        self._listeners = {
            USERS: _Listener(self._user_changed, partial(self._missed, USERS)),
            LOGINS: _Listener(self._login_changed, partial(self._missed, LOGINS)),
        }
        self._by_user: dict[bytes | None, dict[Caller, None]] = {}
        self._reading: dict[bytes, dict[int, _Rows]] = {}
        self._doubts = 0
        self._mending: asyncio.Task[None] | None = None
        self.removals: RemovalListener | None = None

    def __iter__(self) -> Iterator[Caller]:
        return iter([caller for callers in self._by_user.values() for caller in callers])

    async def follow(self) -> None:
        """Listen to users and logins, and catch up with what happened before."""
        for collection, listener in self._listeners.items():
            await self._feeds.listen(collection, listener, [EVERY_CHANGE])
        # A function or hook that begins meanwhile copies its user from a caller that is behind.
        current: set[Caller] = set()
        while behind := [caller for caller in self if caller.key and caller not in current]:
            current.update(behind)
            await together([self._catch_up(caller) for caller in behind])

    def stop(self) -> None:
        for collection, listener in self._listeners.items():
            self._feeds.forget(collection, listener)

    async def sign_in(
        self,
        user_id: Json,
        provider: Json,
        claims: Doc,
        on_end: Callable[[HorizonError], None],
        grant: Grant | None = None,
    ) -> Caller:
        """Without a `grant` there is no token, so no earlier logout or removal counts."""
        issued = claims.get("iat") if grant else math.inf
        grant = None if user_id is None else grant or Grant()
        rows = await self._read_surely(user_id, grant) if grant and is_id(user_id) else {}
        if not self._catalog.current.is_set():
            raise unavailable()
        if grant and rows.get(_USER) is None:
            raise _deleted()
        account = rows.get(ACCOUNT)
        if grant and not grant.admit(account, rows.get((LOGIN, grant.login)), issued):
            raise login_ended()
        caller = Caller(Principal(rows.get(_USER), provider, claims, login_fields(account)), on_end)
        caller.grant = grant
        if not self._catalog.ruleset.may_log_in(caller.principal):
            raise _shut_out()
        self.add(caller)
        return caller

    def add(self, caller: Caller) -> None:
        """Keep a caller in step until `sign_out`. Its principal must be up to date now."""
        self._by_user.setdefault(caller.key, {})[caller] = None

    def sign_out(self, caller: Caller) -> None:
        caller.close_watches()
        callers = self._by_user[caller.key]
        del callers[caller]
        if not callers:
            del self._by_user[caller.key]

    def renew(self, caller: Caller, provider: Json, claims: Doc) -> None:
        """Go on under a newer token of the same user."""
        old = caller.principal
        caller.principal = Principal(old.user, provider, claims, old.login)
        self.judge_again(caller)

    async def login_of(self, user_id: Json) -> Doc:
        """What rules read as `login()`, for any valid id."""
        return login_fields(await self._documents.get(LOGINS, account_id(user_id)))

    def judge_again(self, caller: Caller) -> None:
        """After a change to its principal or to the rules."""
        if not self._catalog.ruleset.may_log_in(caller.principal):
            caller.end(_shut_out())
        for watch in list(caller.watches):
            watch.authorize()

    def _user_changed(self, key: bytes, change: Change) -> None:
        if self.removals and change.old and change.new is None:
            self.removals.removed(change.old["id"])
        self._changed(key, {_USER: change.new})

    def _login_changed(self, key: bytes, change: Change) -> None:
        match change.new or change.old:
            case {"id": [kind, _], "user_id": user_id} if kind == ACCOUNT:
                self._changed(id_key(user_id), {ACCOUNT: change.new})
            case {"id": [kind, _, str(login)], "user_id": user_id} if kind == LOGIN:
                self._changed(id_key(user_id), {(LOGIN, login): change.new})

    def _changed(self, key: bytes, rows: _Rows) -> None:
        for seen in self._reading.get(key, {}).values():
            seen.update(rows)
        for caller in list(self._by_user.get(key, ())):
            self._update(caller, rows)

    def _missed(self, collection: str) -> None:
        self._doubts += 1
        if self.removals and collection == USERS:
            self.removals.missed()
        if not (self._catalog.current.is_set() and self._feeds.missed_only_outside(collection)):
            self._on_missed()
        elif self._mending is None:
            self._mending = self._feeds.tasks.start(self._mend())

    async def _mend(self) -> None:
        """Catch up with another process's write while serving, as with another gateway's."""
        doubts = None
        try:
            async with asyncio.timeout(_MENDING_SECONDS):
                while doubts != self._doubts:
                    doubts = self._doubts
                    await self.follow()
        except BaseException as error:
            self._on_missed()
            if not isinstance(error, TimeoutError | HorizonError | SetupError):
                raise
        finally:
            self._mending = None

    async def _read_surely(self, user_id: Json, grant: Grant) -> _Rows:
        """As `_read`, at a time when no change was missed."""
        while self._catalog.current.is_set():
            if self._mending:
                await asyncio.wait([self._mending])
                continue
            doubts = self._doubts
            rows = await self._read(user_id, grant)
            if rows[_USER] and self.removals and await self.removals.wait_for(user_id):
                continue  # The id has a new user, and the account did not yet tell of the old one.
            if doubts == self._doubts:
                return rows
        raise unavailable()

    async def _catch_up(self, caller: Caller) -> None:
        rows = await self._read(caller.principal.id, caller.grant)
        # Mending follows an `hz` command, which puts its own removals on record.
        if rows[_USER] is None and self.removals and not (self._mending or caller.ended):
            self.removals.removed(caller.principal.id)
        self._update(caller, rows)

    async def _read(self, user_id: Json, grant: Grant | None) -> _Rows:
        """A change that arrives during the read is as new as what was read, or will be followed."""
        get, key = self._documents.get, id_key(user_id)
        tag = tag_of(key)
        asked: dict[Hashable, asyncio.Future[Doc | None]] = {
            _USER: get(USERS, user_id),
            ACCOUNT: get(LOGINS, [ACCOUNT, tag]),
        }
        if grant and grant.login:
            asked[LOGIN, grant.login] = get(LOGINS, [LOGIN, tag, grant.login])
        seen: _Rows = {}
        readers = self._reading.setdefault(key, {})
        readers[id(seen)] = seen
        try:
            return {name: await row for name, row in asked.items()} | seen
        finally:
            for row in asked.values():
                row.cancel()  # If one read failed, nobody asks why the others did.
            del readers[id(seen)]
            if not readers:
                del self._reading[key]

    def _update(self, caller: Caller, rows: _Rows) -> None:
        old, grant = caller.principal, caller.grant
        user = rows.get(_USER, old.user)
        login = login_fields(rows[ACCOUNT]) if ACCOUNT in rows else old.login
        # A removal changes two collections, and either's feed may be the first to tell of it.
        if user is None or (grant and grant.is_of_removed_user(rows.get(ACCOUNT))):
            caller.end(_deleted())
        elif grant and not _outlasts(grant, rows):
            caller.end(login_ended())
        elif login != old.login or not (user is old.user or identical(user, old.user)):
            caller.principal = Principal(user, old.provider, old.claims, login, trusted=old.trusted)
            self.judge_again(caller)


def _outlasts(grant: Grant, rows: _Rows) -> bool:
    place = (LOGIN, grant.login)
    return grant.outlasts_account(rows.get(ACCOUNT)) and (
        place not in rows or grant.outlasts_login(rows[place])
    )
