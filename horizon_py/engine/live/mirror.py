"""What one client holds of a watch, and the changes that bring it to a new list of rows.

The client's list is always `placed`, `rest` and then `tail`, whenever the work is broken off.
A row that leaves or changes here has only its id in `old_val`: the user may have lost the rest.
"""

from collections.abc import Iterable
from itertools import compress
from operator import attrgetter, is_not

import msgspec
from sortedcontainers import SortedList

from horizon_py.engine.live.outlets import RowChange
from horizon_py.engine.live.window import Row
from horizon_py.engine.read.door import as_it_was_shown
from horizon_py.query.values import Doc, identical

_ROW = attrgetter("row")


class Held(msgspec.Struct, gc=False):
    row: Row
    sent: Doc | None
    """The row as the client has it. None if that follows from the row alone."""
    judged: bool = True
    """Whether that is the verdict for the present user and rules."""

    @property
    def doc(self) -> Doc:
        return self.sent or as_it_was_shown(self.row.doc, self.row.access)


def same_for(these: Iterable[object], those: Iterable[object], most: int) -> int:
    """How many items at the start of the two are the very same."""
    return next(compress(range(most), map(is_not, these, those)), most)


class Mirror:
    __slots__ = ("_all_judged", "_offsets", "_placed", "_ranks", "_rest", "_tail", "synced")

    def __init__(self, held: Iterable[Held], *, offsets: bool, synced: bool) -> None:
        self._placed = list(held)
        self._rest: dict[bytes, tuple[int, Held]] = {}
        self._tail: list[Held] = []
        self._ranks = SortedList()
        self._all_judged = True
        """Of the rows outside `rest`."""
        self._offsets = offsets
        self.synced = synced

    def held(self) -> list[Held]:
        return self._placed + [held for _, held in self._rest.values()] + self._tail

    def forget_verdicts(self) -> None:
        self._placed = [Held(held.row, held.sent, False) for held in self.held()]
        self._rest, self._tail, self._all_judged = {}, [], False

    def start(self, rows: list[Row]) -> tuple[list[RowChange], list[Row]]:
        """Begin to move towards these rows. Gives the removal of all others, and the rows to place.

        Those at either end that the client has already need no placing.
        """
        held = self.held()
        first = last = 0
        if held and self._all_judged and all(each.judged for _, each in self._rest.values()):
            shorter = min(len(held), len(rows))
            first = same_for(map(_ROW, held), rows, shorter)
            last = same_for(map(_ROW, reversed(held)), reversed(rows), shorter - first)
        self._placed, self._tail, self._all_judged = held[:first], held[len(held) - last :], True
        middle, rows = range(first, len(held) - last), rows[first : len(rows) - last]
        wanted = {row.key for row in rows} if middle else ()
        self._rest = {held[n].row.key: (n, held[n]) for n in middle if held[n].row.key in wanted}
        self._ranks = SortedList(rank for rank, _ in self._rest.values())
        gone = [n for n in reversed(middle) if held[n].row.key not in wanted]
        return [self._change(held[offset].row, None, offset, None) for offset in gone], rows

    def is_judged(self, row: Row) -> bool:
        """Whether the client holds this row just as it is, under a verdict that still stands."""
        _, held = self._rest.get(row.key, (0, None))
        return held is not None and held.judged and held.row.looks_like(row)

    def place(self, row: Row, doc: Doc | None) -> RowChange | None:
        """Make this the next row, and return the change to send for that, if any.

        `doc` is the row as the door shows it, or None for a row that `is_judged`.
        """
        offset = len(self._placed)
        rank, held = self._rest.pop(row.key, (0, None))
        if held is None:
            self._placed.append(Held(row, doc))
            return RowChange(None, doc, (None, offset) if self._offsets else None, not self.synced)
        self._placed.append(Held(row, doc or held.sent))
        ahead = self._ranks.bisect_left(rank)
        del self._ranks[ahead]
        if not (ahead and self._offsets) and (doc is None or identical(held.doc, doc)):
            return None
        return self._change(held.row, doc or held.doc, offset + ahead, offset)

    def _change(
        self, old: Row, new: Doc | None, old_offset: int | None, new_offset: int | None
    ) -> RowChange:
        offsets = (old_offset, new_offset) if self._offsets else None
        return RowChange({"id": old.doc["id"]}, new, offsets)
