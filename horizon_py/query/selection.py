"""Which rows a read wants, and in which order."""

import operator
from bisect import bisect_left
from collections.abc import Callable, Hashable
from itertools import compress, repeat
from types import NoneType
from typing import Any, NamedTuple, TypeAlias

import msgspec

from horizon_py.query.indexes import Bound, Index
from horizon_py.query.keys import compound_key, fields_key, id_key, key_of, token_of
from horizon_py.query.requests import Read, Sorting
from horizon_py.query.values import ID, TYPE, Doc, Json, Path, lookup, same

INVERT = bytes(range(255, -1, -1))
_BELOW_ALL = b"\x00"
_ABOVE_ALL = b"\xff"
_FEW_CLAUSES = 8

_ClausesByKey: TypeAlias = dict[Index, dict[bytes, list[dict[Path, Json]]]]
"""For each set of fields that clauses look up, the clauses by the key of their values."""


class Span(NamedTuple):
    """The keys of one field from `low` to `high`, both included."""

    path: Path
    low: bytes
    high: bytes

    @classmethod
    def of(cls, path: Path, low: bytes | None, high: bytes | None) -> "Span | None":
        return cls(path, low or _BELOW_ALL, high or _ABOVE_ALL) if low or high else None

    def holds(self, doc: Doc) -> bool:
        key = key_of(lookup(doc, self.path))
        return key is not None and self.low <= key <= self.high


class Selection(msgspec.Struct, frozen=True, gc=False):
    """The rows of a read before any rule. Its fields mean what they do in `Read`."""

    collection: str
    clauses: list[dict[Path, Json]]
    order: Index = ()
    descending: bool = False
    low: Bound | None = None
    high: Bound | None = None
    after: Doc | None = None
    sorting: Sorting | None = None
    by_key: "_ClausesByKey | None" = None
    """Where the clauses are many, finds those that a row may equal without trying each."""

    @classmethod
    def of(cls, read: Read) -> "Selection":
        return cls(
            read.collection,
            read.clauses,
            read.order,
            read.descending,
            read.low,
            read.high,
            read.after,
            read.sorting,
            _by_key(read.clauses) if len(read.clauses) > _FEW_CLAUSES else None,
        )

    def starting_after(self, doc: Doc) -> "Selection":
        return msgspec.structs.replace(self, after=doc)

    def unsorted(self) -> "Selection":
        """What to ask an index for, where the gateway does the sorting."""
        return Selection(self.collection, self.clauses) if self.sorting else self

    def start_by_index(self) -> "Selection | None":
        """The rows that come first, if they are just those that an index on the order holds."""
        if self.sorting != Sorting("last") or len(self.order) > 1:
            return None
        plain = msgspec.structs.replace(self, sorting=None)
        return plain if self.after is None or plain.position(self.after) else None

    def lead(self, value: Json) -> bytes | None:
        """How the position starts, for a row with this value of the first sort field."""
        key = self._field_key(value)
        return key.translate(INVERT) if key and self.descending else key

    def ranking(self, values: list[Json]) -> list[int]:
        """The places of such values in the order of their `lead`, from that of `after` on."""
        sorting = self.sorting or Sorting()
        alike = self._comparable(values)
        places = _places(alike, operator.is_not)
        places.sort(key=alike.__getitem__, reverse=self.descending)
        if sorting.missing and len(places) < len(alike):
            lacking = _places(alike, operator.is_)
            places = lacking + places if sorting.missing == "first" else places + lacking
        if self.after is not None and (start := self.lead(lookup(self.after, self.order[0]))):
            del places[: bisect_left(places, start, key=lambda n: self.lead(values[n]) or b"")]
        return places

    def _comparable(self, values: list[Json]) -> list[Any]:
        """What sorts as their keys do, for less than keys cost. None stands for no key."""
        kinds = set(map(type, values)) - {NoneType}
        if kinds <= {int, float}:
            return values
        if kinds == {str}:
            folds = self.sorting and self.sorting.ignore_case
            return [value and value.lower() for value in values] if folds else values
        if kinds == {dict} and {v.get(TYPE) for v in values if v is not None} == {"TIME"}:
            return [value and value["epoch_time"] for value in values]
        return list(map(self._key, values))

    @property
    def pinned(self) -> dict[Path, Json]:
        """The values that all its rows have."""
        return self.clauses[0] if len(self.clauses) == 1 else {}

    @property
    def names_ids(self) -> bool:
        return all(ID in clause for clause in self.clauses)

    @property
    def tests_beyond_index(self) -> bool:
        """Whether the gateway tests fields of rows that no index has picked for those fields.

        `findAll({id: 1, pin: 4711})` gets row 1 by its id, and only then looks at its `pin`.
        So it can ask about any field, as a filter can.
        """
        return self.sorting is not None or any(
            ID in clause and (len(clause) > 1 or self.order) for clause in self.clauses
        )

    def span(self, last: Doc | None = None) -> Span | None:
        """A range of one field that holds all its rows, up to a `last` one."""
        if self.sorting:
            return None
        path = self.order[0] if self.order else ID
        low, high = (bound and id_key(bound.value) for bound in (self.low, self.high))
        start, end = (doc and key_of(lookup(doc, path)) for doc in (self.after, last))
        if self.descending:
            start, end = end, start
        return Span.of(path, start or low, end or high)

    def identity(self) -> Hashable:
        """Equal for selections of the same rows in the same order."""
        clauses = b"".join(
            sorted({token_of([[*path, c[path]] for path in sorted(c)]) for c in self.clauses})
        )
        bounds = [b and (token_of(b.value), b.closed) for b in (self.low, self.high)]
        start = self.after and self.position(self.after)
        return (self.collection, clauses, self.order, self.descending, *bounds, start, self.sorting)

    def position(self, doc: Doc) -> bytes | None:
        """Bytes that sort as the rows do, or None if the document lacks a field of the order."""
        key = self._sort_key(doc) if self.sorting else fields_key(doc, (*self.order, ID))
        # No key is a prefix of another, so inverting the bytes reverses the order.
        return key.translate(INVERT) if key and self.descending else key

    def place(self, doc: Doc) -> bytes | None:
        """The document's position if it is one of the rows, and otherwise None."""
        for clause in self.clauses if self.by_key is None else _candidates(self.by_key, doc):
            if _equals(doc, clause):
                break
        else:
            return None
        position = self.position(doc)
        if position is None or ((self.low or self.high) and not self._within_bounds(doc)):
            return None
        if self.after is not None and position <= (self.position(self.after) or b""):
            return None
        return position

    def _sort_key(self, doc: Doc) -> bytes | None:
        joined = b""
        for path in self.order:
            if (key := self._field_key(lookup(doc, path))) is None:
                return None
            joined += key
        return joined + id_key(doc["id"])

    def _field_key(self, value: Json) -> bytes | None:
        if (key := self._key(value)) is None and self.sorting and self.sorting.missing:
            return _ABOVE_ALL if (self.sorting.missing == "last") != self.descending else _BELOW_ALL
        return key

    def _key(self, value: Json) -> bytes | None:
        folded = type(value) is str and self.sorting and self.sorting.ignore_case
        return key_of(value.lower() if folded else value)

    def _within_bounds(self, doc: Doc) -> bool:
        if (key := self._key(lookup(doc, self.order[0]))) is None:
            return False
        if self.low:
            low = self._key(self.low.value) or b""
            if key < low or (key == low and not self.low.closed):
                return False
        if self.high:
            high = self._key(self.high.value) or b""
            if key > high or (key == high and not self.high.closed):
                return False
        return True


def _places(values: list[Any], test: Callable[[Any, None], bool]) -> list[int]:
    return list(compress(range(len(values)), map(test, values, repeat(None))))


def _by_key(clauses: list[dict[Path, Json]]) -> _ClausesByKey:
    found: _ClausesByKey = {}
    for clause in clauses:
        fields = (ID,) if ID in clause else tuple(sorted(clause))
        if (key := compound_key([clause[path] for path in fields])) is not None:
            found.setdefault(fields, {}).setdefault(key, []).append(clause)
    return found


def _candidates(by_key: _ClausesByKey, doc: Doc) -> list[dict[Path, Json]]:
    return [
        clause
        for fields, clauses in by_key.items()
        for clause in clauses.get(fields_key(doc, fields) or b"", ())
    ]


def _equals(doc: Doc, clause: dict[Path, Json]) -> bool:
    for path, value in clause.items():
        if value is None or not same(value, lookup(doc, path)):
            return False
    return True
