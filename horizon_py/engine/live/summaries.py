"""What a live aggregate keeps in place of its rows. To its view it is a window of one row.

No store can say which changes a count already includes. So a tally notes which rows it has counted,
and a change that the first read had seen is then harmless, as it is in a window.
"""

from array import array
from bisect import bisect_left

from horizon_py.engine.live.window import Event, Row, States
from horizon_py.query.aggregates import Tally, rank_of
from horizon_py.query.requests import Aggregate
from horizon_py.query.values import Doc, Json, lookup
from horizon_py.rules.judge.access import RowAccess
from horizon_py.rules.model.masks import ALL

_PLAIN = RowAccess(ALL)
_BUCKETS = 1024
_BEST_KEPT = 256


class _Summary:
    capacity: int | None = None
    horizon: Row | None = None
    _read = 0

    @property
    def tallied(self) -> int:
        return self._read

    def __len__(self) -> int:
        return 1

    def visible(self) -> list[Row]:
        return [Row(b"", b"", self._doc(), _PLAIN)]

    def doc_of(self, key: bytes) -> Doc | None:
        return None

    def extend(self, rows: list[Row]) -> None:
        self._read += len(rows)
        for row in rows:
            self._set(row.key, row.doc)

    def shortfall(self, states: States) -> int:
        return 0

    def put(self, states: States) -> list[Event] | None:
        (old,) = self.visible()
        for key, row in states:
            self._set(key, row and row.doc)
        if self._is_lost():
            return None
        (new,) = self.visible()
        return [] if new.looks_like(old) else [Event(old, new, 0, 0)]

    def _is_lost(self) -> bool:
        return False

    def _set(self, key: bytes, doc: Doc | None) -> None:
        raise NotImplementedError

    def _doc(self) -> Doc:
        raise NotImplementedError


class Sums(_Summary):
    """A `count`, `sum` or `avg`: a 64-bit hash of each counted id, and for the last two its number.

    The hash is keyed anew in each process. Among a million rows, two share one once in 30 million.
    """

    def __init__(self, aggregate: Aggregate) -> None:
        self._tally = Tally(aggregate)
        self._counting = aggregate.field is None
        self._buckets = [(array("q"), array("d"))]

    @property
    def tallied(self) -> int:
        return max(self._read, self._tally.count)

    def _doc(self) -> Doc:
        return self._tally.row()

    def _set(self, key: bytes, doc: Doc | None) -> None:
        mark = hash(key)
        marks, amounts = self._buckets[mark % len(self._buckets)]
        place = bisect_left(marks, mark)
        if place < len(marks) and marks[place] == mark:
            del marks[place]
            self._tally.count_in(0 if self._counting else amounts.pop(place), -1)
        if doc is not None and (amount := self._tally.amount(doc)) is not None:
            marks.insert(place, mark)
            if not self._counting:
                amounts.insert(place, amount)
            self._tally.count_in(amount, 1)
            if len(self._buckets) == 1 and len(marks) > 4 * _BUCKETS:
                self._spread()

    def _spread(self) -> None:
        ((marks, amounts),) = self._buckets
        self._buckets = [(array("q"), array("d")) for _ in range(_BUCKETS)]
        for place, mark in enumerate(marks):
            bucket = self._buckets[mark % _BUCKETS]
            bucket[0].append(mark)
            bucket[1].extend(amounts[place : place + 1])


class Extremes(_Summary):
    """A `min` or `max`: the few best values. When all of those have left, it is read again."""

    def __init__(self, aggregate: Aggregate) -> None:
        self._function = aggregate.function
        self._field = aggregate.field or ()
        self._best: list[tuple[bytes, bytes, Json]] = []
        self._ranks: dict[bytes, bytes] = {}
        self._edge: bytes | None = None
        """Rows from this rank on are not kept."""

    def _doc(self) -> Doc:
        return {"id": self._function, "value": self._best[0][2] if self._best else None}

    def _is_lost(self) -> bool:
        return self._edge is not None and not self._best

    def _set(self, key: bytes, doc: Doc | None) -> None:
        best = self._best
        if (old := self._ranks.pop(key, None)) is not None:
            del best[bisect_left(best, (old,))]
        rank = None if doc is None else rank_of(self._function, self._field, doc)
        if rank is not None and (self._edge is None or rank < self._edge):
            self._ranks[key] = rank
            best.insert(bisect_left(best, (rank,)), (rank, key, lookup(doc, self._field)))
            if len(best) > _BEST_KEPT:
                self._edge, dropped, _ = best.pop()
                del self._ranks[dropped]


def summary_for(aggregate: Aggregate) -> Sums | Extremes:
    return Extremes(aggregate) if aggregate.function in ("min", "max") else Sums(aggregate)
