"""Reads, on a reader's thread.

APSW lets go of the GIL for each statement and each row, and getting it back
from a busy event loop takes far longer than the read. So a whole batch of reads is one statement
with one row, and each read is a column of it that holds a line of JSON for each document.
"""

# Statements are put together from this file's constants; every value is a parameter.
# ruff: noqa: S608

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import apsw

from horizon_py.errors import HorizonError
from horizon_py.query.indexes import PRIMARY, Index, Scan, no_index
from horizon_py.query.keys import fields_key, id_key
from horizon_py.query.values import Doc
from horizon_py.store.sqlite import file
from horizon_py.store.sqlite.catalog import REVISION, UNREAD, Catalog, load_catalog

MAX_KEYS = 512
"""In one `Get`."""

BETWEEN_RANGES = b"\r"

_PAGE_BYTES = 2 * 1024 * 1024
_READS_PER_STATEMENT = 32
_PAST = b"\xff"  # No key starts with it, so `key + _PAST` is past all that extend `key`.

_PRIMARY_RANGE = "documents AS ordered WHERE collection = ?"
_INDEX_RANGE = "entries AS ordered {} WHERE index_id = ?"
_COLUMN = ", (SELECT CAST(group_concat(body, '\n') AS BLOB) FROM ({}))"
_EACH_RANGE = (
    "SELECT group_concat(coalesce((SELECT group_concat(body, '\n') FROM ({})), ''), '\r') AS body"
    " FROM (VALUES {}) WHERE column1 NOT NULL"
)
_COUNT = "SELECT CAST(count(*) AS TEXT) AS body FROM {}"
_WITH_BODY = "CROSS JOIN documents ON id = document"  # CROSS keeps the index as the outer loop.
# Going through the file once takes a third less than jumping about in it.
_IN_FILE_ORDER = (
    "SELECT body FROM documents WHERE id IN ({0} LIMIT ?)"
    " UNION ALL SELECT body FROM documents WHERE id = ({0} LIMIT 1 OFFSET ?)"
)


class Get(NamedTuple):
    collection: str
    keys: Sequence[bytes]


class Range(NamedTuple):
    collection: str
    fields: Index
    start: bytes
    end: bytes
    """Not included."""
    descending: bool
    limit: int | None
    """None asks for the number of rows, in place of the rows."""
    any_order: bool = False
    """Whether it is enough that the row at the `limit` comes last."""


class Ranges(NamedTuple):
    """Short ranges of one index. One query for all costs a fraction of a query for each."""

    collection: str
    fields: Index
    ends: Sequence[tuple[bytes, bytes]]
    descending: bool
    limit: int


class Rows(NamedTuple):
    lines: bytes
    """For `Ranges`, with `BETWEEN_RANGES` between them. None of those come if it is cut short."""
    cut_short: bool = False
    """The page reached its size in bytes before its limit."""


Read: TypeAlias = Get | Range | Ranges | None
"""None asks only for an up-to-date catalog."""

_Plan: TypeAlias = tuple[str, list[Any]]
_NO_ROWS = Rows(b"")


def key_range(scan: Scan, after: Doc | None) -> tuple[bytes, bytes]:
    """The scan's first key and the key past its last, leaving out all up to `after`."""
    prefix = b"".join(map(id_key, scan.prefix))
    start, end = prefix, prefix + _PAST
    if scan.low is not None:
        start = prefix + id_key(scan.low.value) + (b"" if scan.low.closed else _PAST)
    if scan.high is not None:
        end = prefix + id_key(scan.high.value) + (_PAST if scan.high.closed else b"")
    if after is not None:
        rest = b"" if scan.index == PRIMARY else fields_key(after, scan.index[len(scan.prefix) :])
        if rest is None:
            raise ValueError("`after` is not a place in the index")
        place = prefix + rest + id_key(after["id"])
        if scan.descending:
            end = min(end, place)
        else:
            start = max(start, place + _PAST)
    return start, end


def _padded(count: int) -> int:
    """A power of two, so that there are few statements to prepare."""
    return 1 << (count - 1).bit_length()


class Reader:
    _db: apsw.Connection

    def __init__(self, path: Path, cache_kib: int) -> None:
        self._path = path
        self._cache_kib = cache_kib
        self._opened = False
        self._catalog = UNREAD

    def open(self) -> None:
        self._db = file.connect(self._path)
        self._opened = True
        self._db.execute("PRAGMA query_only = ON")
        self._db.execute(f"PRAGMA cache_size = -{self._cache_kib}")

    def freeze(self) -> Catalog:
        """From now until it is closed, it reads the file as it is at this moment."""
        self._db.execute("BEGIN")
        self._catalog = load_catalog(self._db)
        return self._catalog

    def close(self) -> None:
        if self._opened:
            self._db.close()

    def read(self, reads: Sequence[Read]) -> tuple[Catalog, list[Rows | HorizonError]]:
        answers: list[Rows | HorizonError] = []
        try:
            while len(answers) < len(reads):
                part = reads[len(answers) : len(answers) + _READS_PER_STATEMENT]
                revision, found = self._read_part(part)
                if revision == self._catalog.revision:
                    answers += found
                else:
                    self._catalog = load_catalog(self._db)
        except apsw.Error as error:
            raise file.failed() from error
        return self._catalog, answers

    def _read_part(self, reads: Sequence[Read]) -> tuple[int, list[Rows | HorizonError]]:
        answers: list[Rows | HorizonError] = [_NO_ROWS] * len(reads)
        plans: dict[int, _Plan] = {}
        for at, read in enumerate(reads):
            try:
                if read is not None:
                    plans[at] = self._plan(read)
            except HorizonError as error:
                answers[at] = error
        # Sorted, so that the same mix of reads is the same statement, which is cached.
        order = sorted(plans, key=lambda at: plans[at][0])
        try:
            revision, *texts = self._run_together([plans[at] for at in order])
        except apsw.TooBigError:
            for at in order:
                if isinstance(read := reads[at], Range):
                    ordered = self._plan(read._replace(any_order=False))
                    answers[at] = self._run_alone(ordered, may_cut=True)
                elif isinstance(read, Ranges):
                    answers[at] = Rows(b"", cut_short=True)
                else:
                    answers[at] = self._run_alone(plans[at], may_cut=False)
            # Read last: if it is still the catalog's, it was so for each of the reads.
            return file.one_row(self._db, REVISION)[0], answers
        for at, text in zip(order, texts, strict=True):
            answers[at] = _NO_ROWS if text is None else Rows(text)
        return revision, answers

    def _plan(self, read: Get | Range | Ranges) -> _Plan:
        collection = self._catalog.collection(read.collection)
        if isinstance(read, Get):
            size = _padded(len(read.keys))
            padding = [None] * (size - len(read.keys))
            return (
                "SELECT coalesce((SELECT body FROM documents WHERE collection = ? AND"
                f" key = column1), 'null') AS body FROM (VALUES {','.join(['(?)'] * size)})"
                " WHERE column1 NOT NULL",
                [collection.id, *read.keys, *padding],
            )
        if read.fields == PRIMARY:
            rows, number, pointer = _PRIMARY_RANGE, collection.id, "id"
        elif read.fields in collection.ready:
            keys_do = isinstance(read, Range) and (read.limit is None or read.any_order)
            rows = _INDEX_RANGE.format("" if keys_do else _WITH_BODY)
            number, pointer = collection.ready[read.fields], "document"
        else:
            raise no_index(read.collection, read.fields)
        order = f" ORDER BY ordered.key {'DESC' if read.descending else 'ASC'}"
        if isinstance(read, Ranges):
            size, ends = _padded(len(read.ends)), [key for pair in read.ends for key in pair]
            rows += f" AND ordered.key >= column1 AND ordered.key < column2{order}"
            sql = _EACH_RANGE.format(f"SELECT body FROM {rows} LIMIT ?", ",".join(["(?,?)"] * size))
            return sql, [number, read.limit, *ends, *[None] * (2 * size - len(ends))]
        if read.limit is None and (read.start, read.end) == (b"", _PAST):
            # Comparing each key with the range's end would be a third of the work.
            return _COUNT.format(rows), [number]
        rows += " AND ordered.key >= ? AND ordered.key < ?"
        if read.limit is None:
            return _COUNT.format(rows), [number, read.start, read.end]
        rows += order
        if read.any_order:
            sql = _IN_FILE_ORDER.format(f"SELECT {pointer} FROM {rows}")
            return sql, [number, read.start, read.end, read.limit - 1] * 2
        return f"SELECT body FROM {rows} LIMIT ?", [number, read.start, read.end, read.limit]

    def _run_together(self, plans: list[_Plan]) -> tuple[int, *tuple[bytes | None, ...]]:
        """Raises `TooBigError` when one of the results would be larger than a page."""
        columns = [_COLUMN.format(sql) for sql, _ in plans]
        parameters = [parameter for _, some in plans for parameter in some]
        usual = self._db.limit(apsw.SQLITE_LIMIT_LENGTH, _PAGE_BYTES)
        try:
            row: tuple[int, *tuple[bytes | None, ...]] = file.one_row(
                self._db, f"SELECT ({REVISION}){''.join(columns)}", parameters
            )
        finally:
            self._db.limit(apsw.SQLITE_LIMIT_LENGTH, usual)
        return row

    def _run_alone(self, plan: _Plan, *, may_cut: bool) -> Rows:
        bodies: list[bytes] = []
        size = 0
        with closing(self._db.execute(*plan)) as rows:
            for (body,) in rows:
                bodies.append(str(body).encode())
                size += len(bodies[-1])
                if may_cut and size >= _PAGE_BYTES:
                    break
        return Rows(b"\n".join(bodies), cut_short=may_cut and size >= _PAGE_BYTES)
