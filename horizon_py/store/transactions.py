"""A transaction as a store sees it: what it read, and what it changes.

Concurrency is optimistic. A transaction reads without locks, and notes each read as a `Check`. At
its commit the checks are held against every change that has been made since it began to read. If
none is broken, all that it read is still so, and it might as well have run at that one instant.

Take two buyers of the last seat. Each reads the event, which is a check on that row, and changes
it. The first commits. That change breaks the second's check, so the second gets a `Conflict`, is
run again, and finds no seat left.
"""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import msgspec

from horizon_py.errors import HorizonError
from horizon_py.query.indexes import PRIMARY, Index
from horizon_py.query.keys import id_key, index_keys
from horizon_py.query.values import Doc

if TYPE_CHECKING:
    from horizon_py.store.history import Position

Place: TypeAlias = tuple[str, bytes]
"""A document's collection, and the key of its id."""


class Change(NamedTuple):
    """One document before and after, None where it is absent."""

    old: Doc | None
    new: Doc | None


def key_of_change(change: Change) -> bytes:
    return id_key((change.new or change.old or {})["id"])


def _always(change: Change) -> bool:
    return True


class Check(msgspec.Struct, frozen=True):
    """A read that must still give the same result when its transaction commits.

    Only a document that has, or had, this `key` in an index on these `fields` can break it. That
    index need not exist. With no fields, any document of the collection can.
    """

    collection: str
    fields: Index
    key: bytes
    is_broken_by: Callable[[Change], bool] = _always

    @classmethod
    def of_row(cls, place: Place) -> "Check":
        """That one document stays as it is, or stays absent."""
        return cls(place[0], PRIMARY, place[1])


def keys_of(change: Change, fields: Index) -> set[bytes]:
    """The keys of the checks on these fields that a change may break."""
    if not fields:
        return {b""}
    old, new = change
    if old is None or new is None:
        doc = old or new
        return index_keys(doc, fields) if doc else set()
    return index_keys(old, fields) | index_keys(new, fields)


class ChangeSet:
    """The net change to each of some documents, and a way to find those that bear on a check."""

    __slots__ = ("_indexes", "changes")

    def __init__(self) -> None:
        self.changes: dict[Place, Change] = {}
        self._indexes: dict[tuple[str, Index], dict[bytes, dict[Place, None]]] = {}

    def put(self, place: Place, change: Change) -> None:
        """A second change to a document keeps the `old` of the first."""
        earlier = self.changes.get(place)
        self.changes[place] = change if earlier is None else Change(earlier.old, change.new)
        for (collection, fields), index in self._indexes.items():
            if collection == place[0]:
                for key in keys_of(change, fields):
                    index.setdefault(key, {})[place] = None

    def clear(self) -> None:
        self.changes.clear()
        self._indexes.clear()

    def index(self, collection: str, fields: Index) -> Mapping[bytes, Mapping[Place, None]]:
        """The changed documents by their keys, old and new. It is built when first asked for."""
        index = self._indexes.get((collection, fields))
        if index is None:
            index = self._indexes[collection, fields] = {}
            for place, change in self.changes.items():
                if place[0] == collection:
                    for key in keys_of(change, fields):
                        index.setdefault(key, {})[place] = None
        return index

    def breaking(self, check: Check) -> Iterator[Place]:
        """The documents whose changes break the check."""
        for place in self.index(check.collection, check.fields).get(check.key, ()):
            if (change := self.changes.get(place)) and check.is_broken_by(change):
                yield place


class Transaction(ChangeSet):
    """Changes that are committed together, if all that was read for them is still so."""

    __slots__ = ("checks", "follows", "rows_read", "since")

    def __init__(self, since: "Position") -> None:
        super().__init__()
        self.since = since
        """Where the store's history stood before its first read."""
        self.rows_read: set[Place] = set()
        """Documents that must stay as they were, or absent. They include those that it changes."""
        self.checks: list[Check] = []
        """All its other reads."""
        self.follows = False
        """Whether it may commit only if the one before it in its batch passes its checks."""


class Status(Enum):
    COMMITTED = "all its changes are on disk; without changes, what it read was so at one instant"
    SKIPPED = "it follows a transaction that had a conflict, and was not tried"


class Conflict(NamedTuple):
    """Nothing was changed, and the transaction may be run again."""

    check: Check | None
    """The read that another transaction has overtaken. None if the store cannot tell."""
    certain: bool = True
    """False if the rival's change may have come before the read, so that this was no race."""
    settled: asyncio.Future[None] | None = None
    """Done once reads show the rival's change. It is shared, so never cancel it."""


Outcome: TypeAlias = Status | Conflict | HorizonError
