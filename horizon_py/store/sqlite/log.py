"""The change log, from which each process learns what the others have committed.

Every commit takes the next *position*. A process that finds the position further on than it left it
reads the entries in between, and checks its transactions against them.

A server that has the store to itself has no use for entries. So they are written only while a
command is at work beside it, and for a while after. Whoever finds an entry missing assumes the
worst, and runs its transactions again. So the clock decides only how much work is repeated.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import apsw
import msgspec

from horizon_py.store.sqlite.file import one_row
from horizon_py.store.transactions import Change

Entry: TypeAlias = list[tuple[str, Change]]
"""The changes of one commit, each with its collection."""

_KEPT_SECONDS = 30
_MOST_BYTES_READ = 4 * 1024 * 1024
"""Running transactions again is quicker than reading more than this."""

_decode = msgspec.json.Decoder(Entry).decode


class Head(NamedTuple):
    position: int
    wanted_until: float
    """Until when entries are written. Zero once the log has been emptied."""


def create_log(db: apsw.Connection) -> None:
    db.execute("CREATE TABLE log_head (position INTEGER NOT NULL, wanted_until REAL NOT NULL)")
    db.execute("CREATE TABLE log (position INTEGER PRIMARY KEY, at REAL NOT NULL, entry BLOB)")
    # Position 1 has no entry, and stands for all that was written before there was a log.
    db.execute("INSERT INTO log_head VALUES (1, 0)")


def empty(db: apsw.Connection) -> None:
    db.execute("DELETE FROM log")


def read_head(db: apsw.Connection) -> Head:
    return Head(*one_row(db, "SELECT position, wanted_until FROM log_head"))


def read_entries(db: apsw.Connection, after: int, head: Head) -> list[Entry] | None:
    """All entries after a position. None if some are gone, or they are too many."""
    count, size = one_row(
        db, "SELECT count(*), total(length(entry)) FROM log WHERE position > ?", [after]
    )
    if count != head.position - after or size > _MOST_BYTES_READ:
        return None
    rows = db.execute("SELECT entry FROM log WHERE position > ? ORDER BY position", [after])
    return [_decode(entry) for (entry,) in rows.fetchall()]  # type: ignore[arg-type]


def ask_for_entries(db: apsw.Connection) -> None:
    """For a command that has found a gap, and would find another each time that it ran again."""
    db.execute("UPDATE log_head SET wanted_until = ?", [time.time() + _KEPT_SECONDS])


def append(
    db: apsw.Connection, head: Head, entry: Sequence[tuple[str, Change]], *, owner: bool
) -> int:
    """Take the next position, and give it. A process other than the owner asks for entries."""
    position, now = head.position + 1, time.time()
    wanted_until = head.wanted_until if owner else now + _KEPT_SECONDS
    if wanted_until > now:
        db.execute("INSERT INTO log VALUES (?, ?, ?)", [position, now, msgspec.json.encode(entry)])
        db.execute(
            "DELETE FROM log WHERE position < (SELECT position FROM log WHERE at > ? LIMIT 1)",
            [now - _KEPT_SECONDS],
        )
    elif wanted_until:
        empty(db)
        wanted_until = 0
    db.execute("UPDATE log_head SET position = ?, wanted_until = ?", [position, wanted_until])
    return position
