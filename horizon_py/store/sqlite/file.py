"""The store's file: its tables, its stamp, its owner's lock and its transactions.

Everything here blocks, and runs on the store's threads.
"""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Final

import apsw

from horizon_py.errors import Code, HorizonError, SetupError, outcome_unknown
from horizon_py.store.base import FORMAT, NotInitialised, StoreInUse, too_new

APPLICATION_ID: Final = int.from_bytes(b"hzpy")

_OLDEST_SQLITE = (3, 51, 3)
"""Earlier ones can lose commits when two processes write and checkpoint at the same moment."""
_LOCK_WAIT_SECONDS = 10
_LOG_BYTES = 32 * 1024 * 1024
_LOG_WAIT_SECONDS = 0.25
_FIRST_INTERNAL_NUMBER = 1_000_000_000

# Documents have a rowid, unlike entries: in a WITHOUT ROWID table a search reads the whole of each
# row that it passes, so one large document would slow every lookup near it.
# AUTOINCREMENT keeps the number of a dropped collection or index from ever coming back.
_COLLECTIONS = (
    "collections (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE,"
    " outside_writes INTEGER NOT NULL DEFAULT 0)"
)
_INDEXES = (
    "indexes (id INTEGER PRIMARY KEY AUTOINCREMENT, collection INTEGER NOT NULL,"
    " fields TEXT NOT NULL, ready INTEGER NOT NULL DEFAULT 0, UNIQUE (collection, fields))"
)
_TABLES = (
    "revision (number INTEGER NOT NULL)",
    "rules (body TEXT NOT NULL)",
    _COLLECTIONS,
    _INDEXES,
    "documents (id INTEGER PRIMARY KEY, collection INTEGER NOT NULL, key BLOB NOT NULL,"
    " body TEXT NOT NULL, UNIQUE (collection, key))",
    "entries (index_id INTEGER NOT NULL, key BLOB NOT NULL, document INTEGER NOT NULL,"
    " PRIMARY KEY (index_id, key)) WITHOUT ROWID",
    "dropped (kind TEXT NOT NULL, id INTEGER NOT NULL)",
)


def not_initialised(path: Path) -> SetupError:
    return NotInitialised(
        f"The embedded store {path} is not initialised. Run `hz schema apply` or pass "
        "`--schema-file` to make it, or pass `--connect` if the data is in RethinkDB."
    )


def touch(path: Path) -> None:
    """Make an empty file that only its owner can read. SQLite's side files copy the mode."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Never open one that exists: closing any descriptor drops all of a process's locks on it.
    with suppress(FileExistsError):
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))


def connect(path: Path, timeout: float = _LOCK_WAIT_SECONDS) -> apsw.Connection:
    """Through APSW, whose wheels bring their own SQLite. Python's is often too old to be safe."""
    version = apsw.sqlite_lib_version()
    if tuple(map(int, version.split("."))) < _OLDEST_SQLITE:
        raise SetupError(
            f"The embedded store needs SQLite 3.51.3 or later, and this APSW has {version}. "
            "Install APSW from its wheel: `pip install --upgrade --only-binary apsw apsw`."
        )
    db = apsw.Connection(str(path.resolve()), apsw.SQLITE_OPEN_READWRITE, statementcachesize=256)
    db.set_busy_timeout(int(timeout * 1000))
    return db


def one_row(db: apsw.Connection, statement: str, parameters: Sequence[Any] = ()) -> Any:
    """The row of a statement that gives one, or None. The statement is run to its end."""
    rows = db.execute(statement, parameters).fetchall()
    return rows[0] if rows else None


def take_ownership(path: Path) -> apsw.Connection:
    """Lock a file beside the store, until the result is closed or the process dies.

    SQLite does the locking because it knows how on every system.
    """
    lock_path = path.resolve().with_name(path.resolve().name + ".lock")
    touch(lock_path)
    lock = connect(lock_path, timeout=0)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except apsw.Error as error:
        lock.close()
        if not isinstance(error, apsw.BusyError):
            raise
        raise StoreInUse(
            f"The embedded store {path} is in use by another server. Stop that one first, "
            "or use RethinkDB (`--connect`) to run several."
        ) from None
    return lock


def is_initialised(db: apsw.Connection, path: Path) -> bool:
    """Read the stamp, changing nothing. Refuses a file that is not ours, or is too new."""
    application, version, tables = one_row(
        db,
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version",
    )
    if (application, version, tables) == (0, 0, 0):
        return False
    if application != APPLICATION_ID:
        raise SetupError(f"{path} is another program's database, not a horizon-py store.")
    if version > FORMAT:
        raise too_new(f"The embedded store {path}", version)
    return True


def prepare_for_writing(db: apsw.Connection) -> None:
    _execute_when_free(db, "PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = FULL")
    db.execute("PRAGMA fullfsync = ON")  # On macOS a plain fsync stops at the drive's cache.
    db.execute("PRAGMA cache_size = -16384")
    db.execute("PRAGMA temp_store = MEMORY")  # For the journals of single statements.
    db.execute("PRAGMA wal_autocheckpoint = 4096")
    db.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
    # SQLite's own waits grow to 100 ms, and would miss the short gaps that a busy writer leaves.
    db.execute("PRAGMA busy_timeout = 3")


def create_tables(db: apsw.Connection) -> None:
    for table in _TABLES:
        db.execute(f"CREATE TABLE {table}")
    db.execute("INSERT INTO revision VALUES (0)")
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {FORMAT}")


def create_internal_tables(db: apsw.Connection) -> None:
    """Internal collections and their indexes are listed apart, where older servers do not look."""
    for table in (_COLLECTIONS, _INDEXES):
        name = f"internal_{table.partition(' ')[0]}"
        if not one_row(db, "SELECT 1 FROM sqlite_master WHERE name = ?", [name]):
            db.execute(f"CREATE TABLE internal_{table}")
            db.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", [name, _FIRST_INTERNAL_NUMBER])


@contextmanager
def transaction(db: apsw.Connection) -> Iterator[None]:
    """A write transaction, which fails with a `HorizonError` that says what became of it."""
    committing = False
    try:
        try:
            _execute_when_free(db, "BEGIN IMMEDIATE")
            yield
            committing = True
            db.execute("COMMIT")
        finally:
            if db.in_transaction:
                db.execute("ROLLBACK")
    except apsw.Error as error:
        if _is_out_of_room(error):
            raise HorizonError(
                Code.STORE_FULL, "The database's disk is full. Nothing was changed."
            ) from error
        raise (outcome_unknown() if committing else failed()) from error


class WriteAheadLog:
    """The write-ahead log starts again only when nobody reads from it, and readers may overlap."""

    def __init__(self, path: Path) -> None:
        self._path = f"{path.resolve()}-wal"
        self._most = _LOG_BYTES

    def keep_short(self, db: apsw.Connection) -> None:
        """If it has grown long, wait a moment for the reads that are under way."""
        with suppress(OSError, apsw.Error):  # The next transaction meets any lasting fault.
            size = os.stat(self._path).st_size
            if size <= _LOG_BYTES:
                self._most = _LOG_BYTES
            elif size > self._most:
                # Another program may read for hours, and must not hold up every write.
                self._most = size + _LOG_BYTES // 2
                _checkpoint(db, "RESTART", _LOG_WAIT_SECONDS, pause=0.001)


def vacuum(db: apsw.Connection) -> None:
    """Write the file again without its free pages. Like any transaction, it survives a kill."""
    try:
        db.execute("PRAGMA temp_store = FILE")
        _execute_when_free(db, "VACUUM")
        # The file shrinks when the log is copied back, which waits for reads that are under way.
        _checkpoint(db, "TRUNCATE", _LOCK_WAIT_SECONDS, pause=0.01)
    except apsw.Error as error:
        if _is_out_of_room(error):
            raise SetupError(
                "Compacting needs room for a copy of the data beside the store, and for another "
                "in the temporary folder. Nothing was changed."
            ) from error
        raise failed() from error


def failed() -> HorizonError:
    return HorizonError(
        Code.UNAVAILABLE, "The database is busy or failing. Nothing was changed: try again."
    )


def _checkpoint(db: apsw.Connection, mode: str, seconds: float, *, pause: float) -> None:
    """Copy the log back into the file, unless reads are still in the way after that long."""
    deadline = time.monotonic() + seconds
    while one_row(db, f"PRAGMA wal_checkpoint({mode})")[0]:
        if time.monotonic() > deadline:
            return
        time.sleep(pause)


def _execute_when_free(db: apsw.Connection, statement: str) -> None:
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS
    while True:
        try:
            one_row(db, statement)
            return
        except apsw.BusyError:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.001)


def _is_out_of_room(error: apsw.Error) -> bool:
    # A quota or a file size limit shows as a failed write, and only ENOSPC as SQLITE_FULL.
    return getattr(error, "extendedresult", 0) in (
        apsw.SQLITE_FULL,
        apsw.SQLITE_IOERR_WRITE,
        apsw.SQLITE_IOERR_SHMSIZE,
    )
