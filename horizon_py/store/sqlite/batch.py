"""One batch of conditional writes, on the writer's thread.

Like the reader, it spends one statement on many rows, because each statement costs the GIL.
Inserts say `OR IGNORE`, which skips the padding. It also means that they cannot fail half-way, so
SQLite does not copy every page that they touch into a journal for that one statement.
"""

# Statements are put together from this file's constants; every value is a parameter.
# ruff: noqa: S608

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from typing import Any, NamedTuple, Self, TypeAlias

import apsw
import msgspec

from horizon_py.errors import no_collection
from horizon_py.query.indexes import Index
from horizon_py.query.keys import index_keys
from horizon_py.query.values import Doc, same
from horizon_py.store.sqlite.catalog import Collection
from horizon_py.store.sqlite.file import one_row
from horizon_py.store.transactions import Change, Check, Conflict, Outcome, Place, Status

_ROWS_PER_STATEMENT = 512
_NO_KEYS: frozenset[bytes] = frozenset()
_encode = msgspec.json.Encoder(order="sorted").encode  # RethinkDB sorts fields too.

_Place: TypeAlias = tuple[int, bytes]
"""A collection's number and a document's key."""
Row: TypeAlias = tuple[Any, ...]


class Write(NamedTuple):
    collection: str
    key: bytes
    change: Change
    body: str | None

    @classmethod
    def of(cls, place: Place, change: Change) -> Self:
        return cls(*place, change, None if change.new is None else _encode(change.new).decode())


def apply_writes(
    db: apsw.Connection,
    collections: Mapping[str, Collection],
    transactions: Sequence[Sequence[Write]],
) -> list[Outcome]:
    """Apply each transaction if every `old` in it is what is stored, and write the net result."""
    numbers = {name: collection.id for name, collection in collections.items()}
    places = {
        (numbers[write.collection], write.key): None
        for writes in transactions
        for write in writes
        if write.collection in numbers
    }
    last_row, stored = _read_stored(db, list(places))
    current: dict[_Place, Doc | None] = {place: doc for place, (_, doc) in stored.items()}
    final: dict[_Place, Write] = {}
    outcomes: list[Outcome] = []
    for writes in transactions:
        for name, key, change, _ in writes:
            if name not in numbers:
                outcomes.append(no_collection(name))
                break
            if not same(current.get((numbers[name], key)), change.old):
                outcomes.append(Conflict(Check.of_row((name, key))))
                break
        else:
            outcomes.append(Status.COMMITTED)
            for write in writes:
                place = (numbers[write.collection], write.key)
                current[place], final[place] = write.change.new, write
    changed = {write.collection for write in final.values()}
    indexes = {numbers[name]: collections[name].indexes() for name in changed}
    _write(db, indexes, stored, final, last_row)
    return outcomes


def add_entries(db: apsw.Connection, entries: Sequence[Row]) -> None:
    _execute(db, "INSERT OR IGNORE INTO entries {}", entries)


def _read_stored(
    db: apsw.Connection, places: Sequence[_Place]
) -> tuple[int, dict[_Place, tuple[int, Doc]]]:
    """The highest row number in use, and the number and document at each place that has one."""
    stored = {}
    last_row = 0
    for part, values, parameters in _as_values(places):
        try:
            last_row, text = one_row(
                db,
                "SELECT (SELECT coalesce(max(id), 0) FROM documents), CAST(group_concat(coalesce("
                " (SELECT '[' || id || ',' || body || ']' FROM documents"
                "  WHERE collection = column1 AND key = column2), 'null')) AS BLOB)"
                f" FROM ({values}) WHERE column1 NOT NULL",
                parameters,
            )
        except apsw.TooBigError:
            # Together the documents pass SQLite's limit on one value.
            if len(places[part]) == 1:
                raise
            for place in places[part]:
                last_row, one = _read_stored(db, [place])
                stored.update(one)
            continue
        for place, found in zip(places[part], msgspec.json.decode(b"[%b]" % text), strict=True):
            if found is not None:
                stored[place] = (found[0], found[1])
    return last_row, stored


def _write(
    db: apsw.Connection,
    indexes: dict[int, dict[Index, int]],
    stored: dict[_Place, tuple[int, Doc]],
    final: dict[_Place, Write],
    last_row: int,
) -> None:
    added: list[Row] = []
    replaced: list[Row] = []
    removed: list[Row] = []
    entries: list[Row] = []
    stale_entries: dict[int, list[Row]] = {}
    for place, write in final.items():
        if place in stored:
            row, old = stored[place]
        else:
            last_row += 1
            row, old = last_row, None
        new = write.change.new
        if write.body is not None:
            (added if old is None else replaced).append((row, *place, write.body))
        elif old is not None:
            removed.append((row,))
        for index, number in indexes[place[0]].items():
            before = _NO_KEYS if old is None else index_keys(old, index)
            after = _NO_KEYS if new is None else index_keys(new, index)
            if before != after:
                for key in before - after:
                    stale_entries.setdefault(number, []).append((key + write.key,))
                for key in after - before:
                    entries.append((number, key + write.key, row))
    _execute(db, "DELETE FROM documents WHERE id IN (SELECT * FROM ({}))", removed)
    # One index at a time: given `(index_id, key) IN (...)`, SQLite walks the whole index.
    for number, keys in stale_entries.items():
        _execute(
            db,
            "DELETE FROM entries WHERE index_id = ? AND key IN (SELECT * FROM ({}))",
            keys,
            number,
        )
    _execute(
        db,
        "INSERT OR IGNORE INTO documents {} ON CONFLICT (id) DO UPDATE SET body = excluded.body",
        replaced,
    )
    _execute(db, "INSERT OR IGNORE INTO documents {}", added)
    add_entries(db, entries)


def _execute(db: apsw.Connection, statement: str, rows: Sequence[Row], *first: int) -> None:
    for _, values, parameters in _as_values(rows):
        db.execute(statement.format(values), [*first, *parameters])


def _as_values(rows: Sequence[Row]) -> Iterator[tuple[slice, str, list[Any]]]:
    """The rows as VALUES clauses, padded with nulls to one of few sizes, which stay prepared."""
    for start in range(0, len(rows), _ROWS_PER_STATEMENT):
        part = slice(start, start + _ROWS_PER_STATEMENT)
        count, width = len(rows[part]), len(rows[0])
        step = 1 << max(count.bit_length() - 3, 0)
        size = -(-count // step) * step
        parameters = list(chain.from_iterable(rows[part]))
        parameters += [None] * ((size - count) * width)
        yield part, _values_clause(size, width), parameters


@cache
def _values_clause(size: int, width: int) -> str:
    return "VALUES " + ",".join([f"({','.join('?' * width)})"] * size)
