"""Reads and writes as typed values."""

import re
from typing import Final, NamedTuple

import msgspec

from horizon_py.query.indexes import Bound, Index
from horizon_py.query.values import Doc, Json, Path

READS: Final = frozenset({"query", "subscribe"})
WRITES: Final = frozenset({"store", "insert", "upsert", "update", "replace", "remove"})
AGGREGATES: Final = ("count", "sum", "avg", "min", "max")
IMPLICIT_LIMIT: Final = 100_000
"""The limit that the stock client adds to an ordered watch that has none."""

COLLECTION_NAME: Final = re.compile(r"[A-Za-z0-9_]{1,127}")


class Aggregate(NamedTuple):
    function: str
    field: Path | None


class Sorting(NamedTuple):
    """The options of `order`, with which the gateway sorts the rows itself."""

    missing: str | None = None
    """Where rows without the field go, "first" or "last". None leaves them out."""
    ignore_case: bool = False


class Include(NamedTuple):
    """A read that is made for each row of another."""

    options: Doc
    """As sent: some values stand for fields of the outer row."""
    outer: tuple[tuple[Path, bool], ...]
    """Those fields, and for each whether it is wanted as a list."""
    sample: "Read"
    """The read as it would be made for some row."""
    links: tuple[tuple[Path, Path], ...] | None
    """Each field of its one clause that must equal an outer field. None if `outer` does more."""


class Read(msgspec.Struct, gc=False):
    collection: str
    watch: bool
    options: Doc
    """The options as sent, with their values cleaned. Templates are matched against these."""
    clauses: list[dict[Path, Json]]
    """A row is wanted if it equals one of these at each path. One empty clause means all rows."""
    limit: int | None = None
    order: Index = ()
    """The fields that rows are sorted by before their id. A bound alone sorts by its field."""
    descending: bool = False
    low: Bound | None = None
    high: Bound | None = None
    after: Doc | None = None
    pluck: tuple[Path, ...] | None = None
    aggregate: Aggregate | None = None
    sorting: Sorting | None = None
    filter: Json = None
    """A condition as plain data, which the rules compile."""
    include: dict[str, Include] | None = None
    placed: bool = False
    """Whether its changes carry offsets, whatever its options."""

    @property
    def offsets(self) -> bool:
        return self.placed or ("order" in self.options and "limit" in self.options)

    def fields(self) -> set[Path]:
        """The fields that it finds, orders, bounds or aggregates by, apart from its filter's."""
        used = {path for clause in self.clauses for path in clause}.union(self.order)
        if self.aggregate and self.aggregate.field:
            used.add(self.aggregate.field)
        return used


class Write(msgspec.Struct, gc=False):
    collection: str
    verb: str
    data: list[Doc]
    """Not cleaned yet: a bad document fails alone."""
    timeout: int | None = None
    """Milliseconds for which a write that lost a race is tried again."""
    size: int = 0
    """Bytes in its message."""
    returning: bool = False
    """Whether each result holds the document, as the caller may read it."""


class Invocation(msgspec.Struct, gc=False):
    """A call of one of the project's functions."""

    name: str
    args: Doc
