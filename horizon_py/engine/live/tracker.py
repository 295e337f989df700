"""Remembers what each row's verdict rests on, so that a change has just those judged again."""

from collections.abc import Callable

from horizon_py.engine.read.links.reach import Links, Reach, Values
from horizon_py.engine.read.links.related import Related
from horizon_py.engine.read.links.relation import Entry
from horizon_py.engine.read.search import RowJudge
from horizon_py.query.keys import id_key
from horizon_py.query.plans import Slice
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc
from horizon_py.rules.judge.access import RowAccess
from horizon_py.rules.model.conditions import Facts, holds
from horizon_py.rules.model.metering import Deferred


class Tracker:
    """An entry for each row that is shown, or that a question or the clock may yet admit.

    A row that only a driver could admit has none: it is read when the driver gains its value.
    """

    __slots__ = (
        "_entries",
        "_gains",
        "_lost",
        "_on_doubt",
        "_on_reach",
        "_selection",
        "_stale",
        "reach",
        "related",
    )

    def __init__(
        self,
        related: Related,
        reach: Reach,
        selection: Selection,
        on_doubt: Callable[[], None],
        on_reach: Callable[[list[Slice], bool], None],
    ) -> None:
        self.related = related
        self.reach = reach
        self._selection = selection
        self._on_doubt = on_doubt
        self._on_reach = on_reach
        self._entries: dict[bytes, Entry] = {}
        self._stale: dict[bytes, Entry] = {}
        self._gains: dict[tuple[Links, bytes], Values] = {}
        self._lost: list[Slice] = []
        for exists in reach.drivers:
            related.listed[exists].driven += (self,)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def has_revisions(self) -> bool:
        return bool(self._stale or self._gains)

    def close(self) -> None:
        """Breaks the cycles, so that its entries are freed at once."""
        self._entries.clear()
        self._stale.clear()

    def revisit(self, entry: Entry) -> None:
        self._stale[entry.key] = entry
        self._on_doubt()

    def relinked(self, links: Links, key: bytes, values: Values, present: bool) -> None:
        parts = self.reach.driven_by(links, [values])
        if present:
            self._on_reach(parts, True)
            self._gains[links, key] = values
        else:
            self._lost += parts
            self._gains.pop((links, key), None)

    def tidy(self) -> None:
        """A lost link is listened to until its rows have gone, since it may come back first."""
        if self._lost and not self._stale:
            lost, self._lost = self._lost, []
            self._on_reach(lost, False)
        self.related.tidy()

    def take_stale(self) -> dict[bytes, Entry]:
        stale, self._stale = self._stale, {}
        return stale

    def take_gains(self) -> list[Slice]:
        """Where there may be rows that have never been read."""
        gains, self._gains = self._gains, {}
        opened = self.reach.opened_by
        return [part for (links, _), values in gains.items() for part in opened(links, [values])]

    async def weigh(self, for_row: RowJudge, docs: list[Doc]) -> list[RowAccess | None]:
        """Of several states of one document, the last is the one that is tracked."""
        keys = [id_key(doc["id"]) for doc in docs]
        last = dict(zip(keys, docs, strict=True))

        def judge(state: tuple[bytes, Doc], _: Facts) -> RowAccess | None:
            key, doc = state
            evidence = self.related.evidence()
            verdict = for_row(doc, evidence)
            if last[key] is not doc:
                return verdict
            possible = verdict is not None or self._might_hold(doc, evidence)
            if possible and (evidence.rests or evidence.due):
                if (entry := self._entries.get(key)) is None:
                    entry = self._entries[key] = Entry(self, key, {"id": doc["id"]})
                entry.link = self._selection.position(doc)
                self.related.record(entry, evidence)
            else:
                self.forget(key)
            return verdict

        return await self.related.evaluate(judge, list(zip(keys, docs, strict=True)))

    def _might_hold(self, doc: Doc, facts: Facts) -> bool:
        try:
            return holds(self.reach.might, doc, facts)
        except Deferred:
            return True  # Tracking the row costs less than the long test would.

    def forget(self, key: bytes) -> None:
        if (entry := self._entries.pop(key, None)) is not None:
            self.related.release(entry)

    def forget_beyond(self, position: bytes) -> None:
        for key in [key for key, entry in self._entries.items() if (entry.link or b"") > position]:
            self.forget(key)
