"""The rows of a view in order, and what changes do to the first `limit` of them.

Invariant: unless the window is complete, it holds exactly the rows up to its horizon, and at least
`limit` of them. The spare rows past the limit take the place of those that leave.
"""

from bisect import bisect_left
from operator import attrgetter
from typing import NamedTuple, Protocol, TypeAlias

from horizon_py.query.values import Doc, identical
from horizon_py.rules.judge.access import RowAccess

_POSITION = attrgetter("position")


class Row(NamedTuple):
    key: bytes
    position: bytes
    doc: Doc
    access: RowAccess

    def looks_like(self, other: "Row") -> bool:
        return self is other or (identical(self.doc, other.doc) and self.access == other.access)


class Event(NamedTuple):
    """`old` leaves its offset, and then `new` takes its own. They may be different documents."""

    old: Row | None
    new: Row | None
    old_offset: int | None
    new_offset: int | None


States: TypeAlias = list[tuple[bytes, Row | None]]
"""What documents now are, by the keys of their ids. None means not among the rows."""


class Holder(Protocol):
    """What a view keeps of its rows. Being told a state that it already knows does no harm."""

    capacity: int | None
    """How many rows it wants to be given at the start. None means all."""
    horizon: Row | None
    """The last row that was read, if there may be more."""

    @property
    def tallied(self) -> int:
        """How many rows it has gone through without holding them."""

    def __len__(self) -> int: ...

    def visible(self) -> list[Row]: ...

    def doc_of(self, key: bytes) -> Doc | None: ...

    def extend(self, rows: list[Row]) -> None:
        """Add rows that follow the horizon."""

    def shortfall(self, states: States) -> int:
        """How many more rows it needs before it can take these."""

    def put(self, states: States) -> list[Event] | None:
        """None if it no longer knows enough, and must be filled afresh."""


class Window:
    """A `Holder` of the rows themselves."""

    __slots__ = ("_by_key", "_limit", "_rows", "capacity", "horizon")

    tallied = 0

    def __init__(self, limit: int | None, *, costly_refills: bool = False) -> None:
        self._limit = limit
        self._rows: list[Row] = []
        self._by_key: dict[bytes, Row] = {}
        self.capacity = limit and limit + (256 if costly_refills else min(max(limit // 2, 8), 64))
        self.horizon: Row | None = None

    def __len__(self) -> int:
        """How many rows are visible."""
        return len(self._rows) if self._limit is None else min(len(self._rows), self._limit)

    def visible(self) -> list[Row]:
        return self._rows[: self._limit]

    def doc_of(self, key: bytes) -> Doc | None:
        row = self._by_key.get(key)
        return row and row.doc

    def extend(self, rows: list[Row]) -> None:
        # A row that is held already has moved since; the change that moved it is on its way.
        self._rows += [row for row in rows if self._by_key.setdefault(row.key, row) is row]

    def shortfall(self, states: States) -> int:
        if self.horizon is None:
            return 0
        edge = self.horizon.position
        gone = {key for key, row in states if not row or row.position > edge}
        left = len(self._rows) - len(gone & self._by_key.keys())
        return (self.capacity or 0) - left if left < (self._limit or 0) else 0

    def put(self, states: States) -> list[Event]:
        events = [event for key, row in states if (event := self._put(key, row))]
        while self.capacity is not None and len(self._rows) > self.capacity:
            del self._by_key[self._rows.pop().key]
            self.horizon = self._rows[-1] if self._rows else None
        return events

    def last_first(self, states: States) -> States:
        """An order in which no row is shown before its own new state has been put."""
        held = sorted((s for s in states if s[0] in self._by_key), key=self._where, reverse=True)
        new = [state for state in states if state[1] and state[0] not in self._by_key]
        return held + sorted(new, key=lambda state: state[1].position if state[1] else b"")

    def _where(self, state: tuple[bytes, Row | None]) -> bytes:
        return self._by_key[state[0]].position

    def _put(self, key: bytes, new: Row | None) -> Event | None:
        if new and self.horizon and new.position > self.horizon.position:
            new = None
        rows, old = self._rows, self._by_key.get(key)
        if (new is None) if old is None else (new and new.looks_like(old)):
            return None
        old_offset = new_offset = None
        if old:
            old_offset = bisect_left(rows, old.position, key=_POSITION)
            del rows[old_offset], self._by_key[key]
        if new:
            new_offset = bisect_left(rows, new.position, key=_POSITION)
            rows.insert(new_offset, new)
            self._by_key[key] = new
        if (limit := self._limit) is None:
            return Event(old, new, old_offset, new_offset)
        was_visible = old_offset is not None and old_offset < limit
        is_visible = new_offset is not None and new_offset < limit
        if is_visible and not was_visible:
            old, old_offset = (rows[limit], limit - 1) if len(rows) > limit else (None, None)
        elif was_visible and not is_visible:
            new, new_offset = (rows[limit - 1], limit - 1) if len(rows) >= limit else (None, None)
        return Event(old, new, old_offset, new_offset) if was_visible or is_visible else None
