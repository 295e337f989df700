"""Loads a backup, with its documents exactly as they were.

The whole file is checked before anything is written. Documents that are there already are skipped,
so a restore that was cut short can simply be run again. The rules come last.

What the store has and the file lacks is a leftover. A plain restore keeps leftovers and names them,
and an exact one removes them. Only the record that a user was removed is never a leftover: without
it, their tokens would count for whoever gets the id next.
"""

import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import msgspec

from horizon_py.engine.state.grants import account_id, mark_removed
from horizon_py.errors import SetupError, quote
from horizon_py.query.indexes import PRIMARY, Index, Scan, describe_index
from horizon_py.query.values import Doc, Json, identical
from horizon_py.schema.diff import Changes
from horizon_py.schema.stored import from_stored, load_rules
from horizon_py.store.base import (
    ADMIN_GROUP,
    ADMIN_USER,
    LOGINS,
    USERS,
    Change,
    Metadata,
    NotInitialised,
    Store,
    StoredRules,
)
from horizon_py.transfer.backup import Backup, internal_collections
from horizon_py.transfer.checks import Checks
from horizon_py.transfer.faults import Faults
from horizon_py.transfer.scratch import Scratch, new_scratch

_NO_STORE = Metadata({}, {}, StoredRules([ADMIN_GROUP], {}))
_IDS_SHOWN = 5
_REMOVAL_FIELDS = ("id", "user_id", "removed_at", "not_before")


@dataclass(slots=True)
class _LeftoverRows:
    count: int = 0
    first_ids: list[Json] = field(default_factory=list)

    def describe(self, collection: str) -> str:
        ids = ", ".join(quote(id, 40) for id in self.first_ids)
        more = ", ..." * (self.count > len(self.first_ids))
        return f"{self.count} row{'s' * (self.count != 1)} of {collection}: {ids}{more}"


@asynccontextmanager
async def checked_backup(
    backup: Backup,
    store: Store,
    progress: Callable[[str], None],
    *,
    force: bool,
    exact: bool,
    as_is: bool,
) -> AsyncIterator["Restore"]:
    """Check the file against the store, changing nothing.

    With `force`, documents and rules may differ from the store's. So they may with `exact`, which
    also removes leftovers. With `as_is`, the documents need not keep the file's own constraints.
    """
    async with new_scratch() as scratch:
        restore = Restore(backup, store, scratch, progress, force=force or exact, exact=exact)
        await restore.check(as_is=as_is)
        yield restore


class Restore:
    """What a backup holds and what restoring it would do, with the means to do it."""

    def __init__(
        self,
        backup: Backup,
        store: Store,
        scratch: Scratch,
        progress: Callable[[str], None],
        *,
        force: bool,
        exact: bool,
    ) -> None:
        self._backup = backup
        self._store = store
        self._scratch = scratch
        self._progress = progress
        self._force = force
        self._exact = exact
        self._metadata = _NO_STORE
        self._has_admin = USERS not in backup.header.collections
        self._constraints = load_rules(backup.rules)[0].constraints
        self._leftover_rows: dict[str, _LeftoverRows] = {}
        self.total = 0

    async def check(self, *, as_is: bool) -> None:
        if as_is:
            self._constraints = {}
        faults = Faults(self._backup.name)
        checks = Checks(self._scratch, self._constraints, faults)
        async for done in self._scratch.steps(self._read(checks)):
            self._progress(f"checking: {done} documents")
        self.total = checks.count
        try:
            await self._store.open(create=False)
            self._metadata = await self._store.metadata()
        except NotInitialised:
            self._metadata = _NO_STORE
        # A row that will be removed can neither be referred to nor hold a unique value.
        remaining = _NO_STORE if self._exact else self._metadata
        await checks.finish(self._store, remaining, all_at_once=True)
        advice = " To restore rows that break constraints, pass --as-is." * bool(self._constraints)
        faults.raise_any(f"Nothing was imported.{advice}")
        if self._metadata is not _NO_STORE:
            if not self._force:
                await self._refuse_to_overwrite()
            await self._find_leftover_rows(checks)

    def leftovers(self) -> list[str]:
        """What the store has and the file lacks, a line for each kind in each collection."""
        return [
            *(rows.describe(name) for name, rows in self._leftover_rows.items()),
            *(f"the index {name} {describe_index(i)}" for name, i in self._leftover_indexes()),
            *(f"the collection {name}" for name in self._leftover_collections()),
        ]

    async def write(self) -> Changes:
        """Write the documents. Gives the changes to the schema, which the caller applies."""
        store, header = self._store, self._backup.header
        await store.open(create=True)
        if self._metadata is _NO_STORE and not self._has_admin:
            # It was deleted to revoke its tokens, and must not come back with the new store.
            await store.commit(USERS, [Change(ADMIN_USER, None)])
        collections = header.collections | header.internal
        for name in collections:
            await store.create_collection(name)
        done = 0
        for name, rows in self._backup.batches():
            await self._commit(name, await self._changes(name, [doc for _, doc in rows]))
            done += len(rows)
            self._progress(f"importing {name}: {done} of {self.total} documents")
        present = {**self._metadata.collections, **self._metadata.internal}
        new_indexes = [
            (name, index)
            for name, indexes in collections.items()
            for index in indexes
            if index not in present.get(name, ())
        ]
        rest = Changes([], new_indexes, self._backup.rules, [], [], [])
        if self._exact:
            await self._remove_leftover_rows()
            return replace(
                rest,
                dropped_indexes=self._leftover_indexes(),
                dropped_collections=self._leftover_collections(),
            )
        if self._metadata is _NO_STORE or not self._constraints:
            return rest
        # The rows that the store had already are bound too.
        old = load_rules(self._metadata.rules)[0].constraints
        return replace(rest, old_constraints=old, new_constraints=self._constraints)

    def _leftover_collections(self) -> list[str]:
        """Every store has `users`, so a file that does not name it leaves it as it is."""
        return sorted(self._metadata.collections.keys() - {USERS, *self._backup.header.collections})

    def _leftover_indexes(self) -> list[tuple[str, Index]]:
        built, building = self._metadata.collections, self._metadata.building
        return sorted(
            (name, index)
            for name, wanted in self._backup.header.collections.items()
            for index in {*built.get(name, ()), *building.get(name, ())}.difference(wanted)
        )

    async def _find_leftover_rows(self, checks: Checks) -> None:
        names = [*self._metadata.collections, LOGINS, *internal_collections(self._metadata)]
        if USERS not in self._backup.header.collections:
            names = [name for name in names if name not in (USERS, LOGINS)]
        insert = partial(self._scratch.db.executemany, "INSERT INTO leftovers VALUES (?, ?)")
        for name in sorted(names):
            self._progress(f"comparing {name}")
            scan = Scan(PRIMARY) if name == LOGINS else Scan(PRIMARY, fields=())
            async with aclosing(self._store.scan(name, scan)) as pages:
                async for page in pages:
                    ids = [doc["id"] for doc in page if doc != _lasting_part(name, doc)]
                    ids = await checks.not_in_file(name, ids)
                    if not ids:
                        continue
                    rows = self._leftover_rows.setdefault(name, _LeftoverRows())
                    rows.count += len(ids)
                    rows.first_ids += ids[: _IDS_SHOWN - len(rows.first_ids)]
                    if self._exact:
                        entries = [(name, msgspec.json.encode(id)) for id in ids]
                        await self._scratch.call(partial(insert, entries))

    async def _remove_leftover_rows(self) -> None:
        """Those of a leftover collection go with it, after the rules that need them."""
        select = "SELECT id FROM leftovers WHERE collection = ?"
        for name in sorted(self._leftover_rows.keys() - self._leftover_collections()):
            self._progress(f"removing rows of {name}")
            async for page in self._scratch.pages(select, name):
                ids = [msgspec.json.decode(id) for (id,) in page]
                if name == USERS:
                    await self._end_tokens(ids)
                stored = filter(None, await self._store.get(name, ids))
                await self._replace(name, [(old, _lasting_part(name, old)) for old in stored])

    async def _end_tokens(self, user_ids: list[Json]) -> None:
        accounts = await self._store.get(LOGINS, [account_id(id) for id in user_ids])
        pairs = [
            (old, _lasting_part(LOGINS, mark_removed(old, id, time.time())))
            for id, old in zip(user_ids, accounts, strict=True)
        ]
        await self._replace(LOGINS, pairs)

    async def _replace(self, name: str, pairs: list[tuple[Doc | None, Doc | None]]) -> None:
        await self._commit(name, [Change(old, new) for old, new in pairs if old != new])

    async def _commit(self, name: str, changes: list[Change]) -> None:
        if changes and not all(await self._store.commit(name, changes)):
            raise SetupError(
                f"Something else is writing to {quote(name)}. Stop it, and import again."
            )

    def _read(self, checks: Checks) -> Iterator[int]:
        for name, rows in self._backup.batches():
            checks.add(name, rows)
            self._has_admin |= name == USERS and any(d["id"] == ADMIN_USER["id"] for _, d in rows)
            yield checks.count

    async def _refuse_to_overwrite(self) -> None:
        metadata = self._metadata
        present = from_stored(metadata.rules)
        untouched = replace(from_stored(_NO_STORE.rules), horizon_dialect=present.horizon_dialect)
        if present not in (from_stored(self._backup.rules), untouched):
            raise SetupError(
                "The store has other rules than the file. Pass --force to replace them."
            )
        for name, rows in self._backup.batches():
            if name in metadata.collections or name in metadata.internal or name == LOGINS:
                await self._changes(name, [doc for _, doc in rows])

    async def _changes(self, name: str, docs: list[Doc]) -> list[Change]:
        changes = []
        stored = await self._store.get(name, [doc["id"] for doc in docs])
        for doc, old in zip(docs, stored, strict=True):
            if identical(old, doc):
                continue
            if old is not None and not self._force and (name, old) != (USERS, ADMIN_USER):
                raise SetupError(
                    f"The store has another document {quote(doc['id'])} in {quote(name)}. "
                    "Pass --force to replace those that differ."
                )
            changes.append(Change(old, doc))
        return changes


def _lasting_part(collection: str, doc: Doc) -> Doc | None:
    """What an exact restore keeps of a row that the file lacks."""
    if collection != LOGINS or "removed_at" not in doc:
        return None
    return {name: doc[name] for name in _REMOVAL_FIELDS if name in doc}
