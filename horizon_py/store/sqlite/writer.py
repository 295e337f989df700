"""Everything that changes the file, on the writer's thread. Each method is one transaction."""

# Statements are put together from constants; every value is a parameter.
# ruff: noqa: S608

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import apsw
import msgspec

from horizon_py.query.indexes import Index, fields_json, no_index
from horizon_py.query.keys import id_key, index_keys
from horizon_py.store.base import (
    ADMIN_GROUP,
    ADMIN_USER,
    FORMAT,
    INTERNAL,
    LOGINS,
    TRANSACTION_FORMAT,
    USERS,
    Change,
    StoredRules,
    both_exist,
)
from horizon_py.store.sqlite import file, log
from horizon_py.store.sqlite.batch import Row, Write, add_entries, apply_writes
from horizon_py.store.sqlite.catalog import REVISION, UNREAD, Catalog, load_catalog, table_for
from horizon_py.store.transactions import Outcome, Status

# Long jobs go in steps this small, because the server cannot write during one.
_STEP_ROWS = 2000
_STEP_BYTES = 4 * 1024 * 1024

_SWEEPS = {
    "collection": "DELETE FROM documents WHERE id IN"
    " (SELECT id FROM documents WHERE collection = ?1 LIMIT ?2)",
    "index": "DELETE FROM entries WHERE index_id = ?1 AND key IN"
    " (SELECT key FROM entries WHERE index_id = ?1 LIMIT ?2)",
}


_CATCH_UP_SECONDS = 10


class Job:
    """One batch of transactions that have passed their checks, for the writer to commit."""

    def __init__(
        self,
        transactions: list[list[Write]],
        catch_up: Callable[[list[log.Entry] | None], Future[list[list[Write]]]],
    ) -> None:
        self.transactions = transactions
        self._catch_up = catch_up

    def check_again(self, missed: list[log.Entry] | None) -> None:
        """Keep those that also pass against what other processes have committed meanwhile."""
        checking = self._catch_up(missed)
        try:
            self.transactions = checking.result(_CATCH_UP_SECONDS)
        except TimeoutError:
            checking.cancel()
            raise file.failed() from None


class Backfill(NamedTuple):
    """How far the building of an index has come."""

    collection: str
    fields: Index
    number: int
    total: int
    done: int = 0
    last_key: bytes = b""


class Writer:
    _db: apsw.Connection

    def __init__(self, path: Path, *, owner: bool) -> None:
        self._path = path
        self._owner = owner
        self._held = ExitStack()
        self._catalog = UNREAD
        self._write_ahead_log = file.WriteAheadLog(path)
        self._position = 0
        """How far in the change log this process knows."""

    def open(self, create: bool) -> None:
        if create:
            file.touch(self._path)
        elif not self._path.exists():
            raise file.not_initialised(self._path)
        # A stack of its own, so that the lock is the last thing to go.
        lock = self._held.enter_context(ExitStack())
        self._db = self._held.enter_context(closing(file.connect(self._path)))
        initialised = file.is_initialised(self._db, self._path)
        if not initialised and not create:
            raise file.not_initialised(self._path)
        if self._owner:
            lock.enter_context(closing(file.take_ownership(self._path)))
        file.prepare_for_writing(self._db)
        if not initialised:
            self._initialise()
        if load_catalog(self._db).format >= TRANSACTION_FORMAT:
            self._position = log.read_head(self._db).position

    def close(self) -> None:
        self._held.close()

    def commit(self, jobs: Sequence[Job]) -> tuple[Catalog, list[list[Outcome]]]:
        """The lane is given one job at a time, since each is checked against the one before."""
        (job,) = jobs
        self._write_ahead_log.keep_short(self._db)
        self.start_log()
        with self._transaction() as catalog:
            head = log.read_head(self._db)
            if head.position != self._position:
                missed = log.read_entries(self._db, self._position, head)
                if missed is None and not self._owner:
                    log.ask_for_entries(self._db)
                job.check_again(missed)
                self._position = head.position
            outcomes = apply_writes(self._db, catalog.collections, job.transactions)
            entry = [
                (write.collection, write.change)
                for writes, outcome in zip(job.transactions, outcomes, strict=True)
                if outcome is Status.COMMITTED
                for write in writes
            ]
            position = self._position
            if entry:
                position = log.append(self._db, head, entry, owner=self._owner)
            for name in () if self._owner else {name for name, _ in entry}:
                self._alter(
                    f"UPDATE {table_for(name, 'collections')}"
                    " SET outside_writes = outside_writes + 1 WHERE name = ?",
                    name,
                )
        self._position = position
        return catalog, [outcomes]

    def start_log(self) -> None:
        """Bring a file of an older format up to this one, in one step."""
        if self._catalog.format < TRANSACTION_FORMAT:
            with self._transaction() as catalog:
                if catalog.format < TRANSACTION_FORMAT:
                    log.create_log(self._db)
                    self._put_rules(catalog.metadata.rules, TRANSACTION_FORMAT)

    def put_rules(self, rules: StoredRules) -> None:
        self.start_log()
        with self._transaction() as catalog:
            self._put_rules(rules, catalog.format)

    def restore_admin(self) -> None:
        with self._transaction() as catalog:
            groups, options = catalog.metadata.rules
            if all(group["id"] != ADMIN_GROUP["id"] for group in groups):
                self._put_rules(StoredRules([*groups, ADMIN_GROUP], options), catalog.format)

    def compact(self) -> None:
        with self._transaction() as catalog:
            if catalog.format >= TRANSACTION_FORMAT:
                log.empty(self._db)
        file.vacuum(self._db)

    def create_collection(self, name: str) -> None:
        with self._transaction() as catalog:
            if name not in catalog.collections:
                if name.startswith(INTERNAL):
                    file.create_internal_tables(self._db)
                self._alter(f"INSERT INTO {table_for(name, 'collections')} (name) VALUES (?)", name)

    def rename_collection(self, old: str, new: str) -> None:
        with self._transaction() as catalog:
            if old in catalog.collections:
                if new in catalog.collections:
                    raise both_exist(old, new)
                self._alter("UPDATE collections SET name = ? WHERE name = ?", new, old)

    def drop_collection(self, name: str) -> None:
        with self._transaction() as catalog:
            if name in catalog.collections:
                collection = catalog.collections[name]
                for number in collection.indexes().values():
                    self._drop_index(name, number)
                self._alter(f"DELETE FROM {table_for(name, 'collections')} WHERE name = ?", name)
                self._db.execute("INSERT INTO dropped VALUES ('collection', ?)", [collection.id])

    def drop_index(self, name: str, index: Index) -> None:
        with self._transaction() as catalog:
            if name in catalog.collections:
                number = catalog.collections[name].indexes().get(index)
                if number is not None:
                    self._drop_index(name, number)

    def sweep(self) -> bool:
        """Delete some rows of what was dropped. False when none are left."""
        with self._transaction():
            dropped = file.one_row(self._db, "SELECT kind, id FROM dropped LIMIT 1")
            if dropped is None:
                return False
            kind, number = dropped
            self._db.execute(_SWEEPS[kind], [number, _STEP_ROWS])
            if self._db.changes() < _STEP_ROWS:
                self._db.execute("DELETE FROM dropped WHERE kind = ? AND id = ?", dropped)
            return True

    def begin_index(self, name: str, index: Index) -> Backfill | None:
        """From here on every write keeps the index up. None if it is finished already."""
        self.start_log()
        with self._transaction() as catalog:
            collection = catalog.collection(name)
            if index in collection.ready:
                return None
            if index not in collection.building:
                self._alter(
                    f"INSERT INTO {table_for(name, 'indexes')} (collection, fields) VALUES (?, ?)",
                    collection.id,
                    fields_json(index),
                )
                collection = load_catalog(self._db).collection(name)
            (total,) = file.one_row(
                self._db, "SELECT count(*) FROM documents WHERE collection = ?", [collection.id]
            )
            return Backfill(name, index, collection.building[index], total)

    def backfill(self, job: Backfill) -> Backfill | None:
        """Add the next documents to the index. None when that finished it."""
        with self._transaction() as catalog:
            collection = catalog.collection(job.collection)
            if job.fields in collection.ready:
                return None
            if collection.building.get(job.fields) != job.number:
                raise no_index(job.collection, job.fields)
            rows = self._next_documents(collection.id, job.last_key)
            if not rows:
                table = table_for(job.collection, "indexes")
                self._alter(f"UPDATE {table} SET ready = 1 WHERE id = ?", job.number)
                return None
            entries: list[Row] = [
                (job.number, place + key, row)
                for row, key, body in rows
                for place in index_keys(msgspec.json.decode(body), job.fields)
            ]
            add_entries(self._db, entries)
            return job._replace(done=job.done + len(rows), last_key=rows[-1][1])

    def _next_documents(self, collection: int, after: bytes) -> list[tuple[int, bytes, str]]:
        select = (
            "SELECT id, key, body FROM documents WHERE collection = ? AND key > ?"
            " ORDER BY key LIMIT ?"
        )
        rows: list[Any] = []
        size = 0
        with closing(self._db.execute(select, [collection, after, _STEP_ROWS])) as found:
            for row in found:
                rows.append(row)
                size += len(row[2])
                if size > _STEP_BYTES:
                    break
        return rows

    def _initialise(self) -> None:
        with file.transaction(self._db):
            if file.is_initialised(self._db, self._path):
                return  # Another process got there first.
            file.create_tables(self._db)
            log.create_log(self._db)
            rules = _rules_text(StoredRules([ADMIN_GROUP], {}), FORMAT)
            self._db.execute("INSERT INTO rules VALUES (?)", [rules])
            self._db.execute("INSERT INTO collections (name) VALUES (?), (?)", [USERS, LOGINS])
            admin = Write.of((USERS, id_key(ADMIN_USER["id"])), Change(None, ADMIN_USER))
            apply_writes(self._db, load_catalog(self._db).collections, [[admin]])

    @contextmanager
    def _transaction(self) -> Iterator[Catalog]:
        with file.transaction(self._db):
            if file.one_row(self._db, REVISION)[0] != self._catalog.revision:
                self._catalog = load_catalog(self._db)
            yield self._catalog

    def _alter(self, statement: str, *parameters: str | int) -> None:
        """Change the catalog, and let every process know."""
        self._db.execute(statement, parameters)
        self._db.execute("UPDATE revision SET number = number + 1")

    def _put_rules(self, rules: StoredRules, stamp: int) -> None:
        self._alter("UPDATE rules SET body = ?", _rules_text(rules, stamp))
        self._db.execute(f"PRAGMA user_version = {stamp:d}")

    def _drop_index(self, name: str, number: int) -> None:
        self._alter(f"DELETE FROM {table_for(name, 'indexes')} WHERE id = ?", number)
        self._db.execute("INSERT INTO dropped VALUES ('index', ?)", [number])


def _rules_text(rules: StoredRules, stamp: int) -> str:
    groups = sorted(rules.groups, key=lambda group: group["id"])
    # A server of format 1 reads the stamp only as it starts. One that is running cannot read a
    # third item, and so stops serving rather than go on without what it does not know.
    body = [groups, rules.options] if stamp == 1 else [groups, rules.options, stamp]
    return msgspec.json.encode(body, order="sorted").decode()
