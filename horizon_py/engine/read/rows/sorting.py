"""Sorts what an index found, for the orders that no index gives."""

from bisect import bisect
from collections.abc import Callable, Sequence

from horizon_py.engine.state.pace import Pace
from horizon_py.query.rows import column
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc

_SPARE_ROWS = 8


class Sorter:
    """Keeps the first `enough` rows of a selection that pass a test, or with None all of them.

    Each page is gone through in the order of the first sort field, and only as far as the last row
    that is kept. So most rows of a short list are never decoded or tested.

    The test gives None for a row that it cannot judge quickly. Those are kept besides.
    """

    def __init__(
        self,
        selection: Selection,
        passes: Callable[[Doc], bool | None],
        enough: int | None,
        pace: Pace,
    ) -> None:
        self._selection = selection
        self._passes = passes
        self._enough = enough
        self._pace = pace
        self._rows: dict[bytes, Doc] = {}
        self._undecided: dict[bytes, Doc] = {}
        self._last: bytes | None = None
        """A position that at least `enough` rows are not after."""

    async def add(self, page: Sequence[Doc]) -> None:
        selection, enough, pace = self._selection, self._enough, self._pace
        cuts = selection.sorting and enough and len(self._rows) + len(page) > enough
        values = column(page, selection.order[0]) if cuts else []
        # An array's key may take long to make, and a page is ranked in one piece.
        if not (enough and values) or list in map(type, values):
            for doc in page:
                if pace.is_up():
                    await pace.pause()
                self._keep(doc)
            return
        ranking = selection.ranking(values)

        def end() -> int:
            if self._last is None:
                return len(ranking)
            return bisect(ranking, self._last, key=lambda at: selection.lead(values[at]) or b"")

        done, stop = 0, end()
        while done < stop:
            if pace.is_up():
                await pace.pause()
            self._keep(page[ranking[done]])
            done += 1
            spare = max(_SPARE_ROWS, enough // 8) if self._last else 0
            if len(self._rows) >= enough + spare:
                kept = sorted(self._rows)[:enough]
                self._rows, self._last = {at: self._rows[at] for at in kept}, kept[-1]
                stop = end()

    def _keep(self, doc: Doc) -> None:
        if (passes := self._passes(doc)) is not False and (at := self._selection.place(doc)):
            (self._rows if passes else self._undecided)[at] = doc

    def rows(self) -> list[Doc]:
        if self._undecided:
            rows = self._rows | self._undecided
            return [rows[position] for position in sorted(rows)]
        return [self._rows[position] for position in sorted(self._rows)[: self._enough]]
