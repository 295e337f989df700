"""Chooses the indexes for a selection and its filter, and opens the stream of their rows."""

from collections.abc import Sequence

from msgspec.structs import replace

from horizon_py.engine.read.rows.scans import PAGE, Pages, Skimmed, merged, own_rows, raced, skimmed
from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.tasks import together
from horizon_py.query.indexes import Index, Scan, index_toml
from horizon_py.query.plans import EVERYTHING, MissingIndex, Plan, Slice, narrowed_plan, own_plan
from horizon_py.query.selection import Selection
from horizon_py.query.values import ID, Doc, Json
from horizon_py.rules.judge.access import ReadAccess
from horizon_py.rules.model.conditions import Condition
from horizon_py.rules.model.narrowing import index_for, slices

_MOST_MERGED = 2000
_MOST_PAIRS = 10_000


class Source:
    """The rows that may satisfy a filter. Whether they do is for a `Search` to say."""

    def __init__(self, documents: Documents, catalog: Catalog) -> None:
        self._documents = documents
        self._catalog = catalog

    async def ensure(self, selection: Selection, wanted: Condition) -> Plan:
        """The plan that it can always be read by, after making the indexes that options allow."""
        if wanted is not True and (
            plan := self._plan_by_filter(selection, wanted) or self.plan_to_sort(selection, wanted)
        ):
            return plan
        plan = await self._catalog.ensure_plan(selection)
        if wanted is not True and self._catalog.creates_indexes and plan.scans:
            parts = slices(wanted)
            if self.narrow(selection, parts) is None and (index := index_serving(selection, parts)):
                await self._catalog.ensure_index(selection.collection, index)
        return plan

    def serves(self, selection: Selection, wanted: Condition) -> bool:
        """Whether some index gives these rows in their order."""
        try:
            own_plan(selection, self._catalog.indexes(selection.collection))
        except MissingIndex:
            return self._plan_by_filter(selection, wanted) is not None
        return True

    def _plan_by_filter(self, selection: Selection, wanted: Condition) -> Plan | None:
        """A read needs no index of its own if one serves it together with its filter."""
        if selection.collection not in self._catalog.metadata.collections:
            return None
        plan = self.narrow(selection, slices(wanted))
        return plan if plan and plan.ordered and plan.tight and not plan.ids else None

    def plan_to_sort(self, selection: Selection, wanted: Condition) -> Plan | None:
        """For a read that only its filter's ranges serve. They give its rows out of order.

        With just the index `event_seen`, `findAll({event}).filter({seen: gt(x)})` is such a read:
        the index gives the rows by `seen`, and the read wants them by id.
        """
        if wanted is True or selection.collection not in self._catalog.metadata.collections:
            return None
        if self.serves(selection, wanted):
            return None
        plan = self.narrow(selection, slices(wanted))
        if plan is None or plan.ids:
            return None
        used = {path for clause in selection.clauses for path in clause}
        used.update(selection.unsorted().order)
        return plan if all(used <= {ID, *scan.index} for scan in plan.scans) else None

    def narrow(self, selection: Selection, parts: list[Slice]) -> Plan | None:
        """A plan for the selection's rows within these slices, if it beats the selection's own."""
        if EVERYTHING in parts or (parts and selection.names_ids):
            return None
        if len(selection.clauses) > 1 and len(parts) * len(selection.clauses) > _MOST_PAIRS:
            return None
        indexes = self._catalog.indexes(selection.collection)
        return narrowed_plan(selection.unsorted(), parts, indexes)

    def all_rows(
        self, selection: Selection, page: int, limit: int | None, fields: tuple[str, ...] | None
    ) -> Pages:
        plan = self._catalog.plan(selection)
        return own_rows(self._documents, selection, plan, page, limit, fields)

    def rows(
        self, selection: Selection, wanted: Condition, narrow: Plan | None, page: int
    ) -> Pages:
        """In the selection's order. `wanted` is the read's own filter."""
        if narrow and narrow.ordered and narrow.tight and len(narrow.scans) <= _MOST_MERGED:
            return merged(self._documents, selection, narrow, page)
        own = own_rows(self._documents, selection, self._plan(selection, wanted), page, None, None)
        if narrow is None:
            return own
        return raced(self._documents, selection, own, narrow)

    def any_order(self, selection: Selection, wanted: Condition, narrow: Plan | None) -> Skimmed:
        """Perhaps with repeats, and with rows from outside the selection."""
        if narrow and not narrow.tight:
            if (plan := self.plan_to_sort(selection, wanted)) is None:
                return self.rows(selection, wanted, narrow, PAGE)
            return skimmed(self._documents, selection.collection, plan)
        plan = narrow or self.plan_to_sort(selection, wanted) or self._plan(selection, wanted)
        return skimmed(self._documents, selection.collection, plan)

    def _plan(self, selection: Selection, wanted: Condition) -> Plan:
        plan = None if wanted is True else self._plan_by_filter(selection, wanted)
        return plan or self._catalog.plan(selection)

    async def first_rows(
        self,
        selections: Sequence[Selection],
        parts: list[Slice],
        size: int,
        fields: tuple[str, ...] | None,
    ) -> list[list[Doc] | None]:
        """Up to `size` rows of each, before any `sorting`. None where it takes several ranges.

        The selections differ only in their values. Rows outside the `parts` may be left out.
        """
        collection = selections[0].collection
        indexes = self._catalog.indexes(collection)
        found: list[list[Doc] | None] = [None] * len(selections)
        ids: dict[int, Json] = {}
        scans: dict[int, Scan] = {}
        narrows = bool((first := self.narrow(selections[0], parts)) and first.tight)
        for place, selection in enumerate(selections):
            try:
                plan = self.narrow(selection, parts) if narrows else own_plan(selection, indexes)
            except MissingIndex:
                break
            if plan is None or not (plan.ordered and plan.tight):
                continue
            if not plan.scans and len(plan.ids) < 2:
                found[place] = []
                ids.update((place, id) for id in plan.ids)
            elif not plan.ids and len(plan.scans) == 1:
                scans[place] = replace(plan.scans[0], limit=size, page=size, fields=fields)
        if ids:
            docs = await self._documents.get_batch(collection, list(ids.values()))
            for place, doc in zip(ids, docs, strict=True):
                found[place] = [doc] if doc and selections[place].place(doc) else []
        if scans:
            pages = await self._documents.first_pages(collection, list(scans.values()))
            for place, page in zip(scans, pages, strict=True):
                found[place] = page
        return found

    def exact_plan(self, selection: Selection, access: ReadAccess) -> Plan | None:
        """Ranges that hold just the rows that pass its conditions, each once, if there are such."""
        plan: Plan | None
        if access.condition is True:
            plan = self._catalog.plan(selection)
        else:
            parts = access.exact_slices
            plan = None if parts is None else self.narrow(selection, parts)
            if parts is None or plan is None or not (plan.ordered and plan.tight):
                return None
            tested = {path for part in parts for path in part.equal}
            if any(not tested <= set(scan.index[: len(scan.prefix)]) for scan in plan.scans):
                return None
        return plan if not plan.ids and plan.is_disjoint() else None

    async def count(self, selection: Selection, plan: Plan) -> int:
        counts = [self._documents.count(selection.collection, scan) for scan in plan.scans]
        return sum(await together(counts))

    def advice(self, selection: Selection, parts: list[Slice]) -> str:
        """What to do about a read that examines too much."""
        index = index_serving(selection, parts)
        if selection.sorting and (not index or self.narrow(selection, parts)):
            return "The options of order() sort all that is found: leave them out, or find less."
        if not index or index in self._catalog.indexes(selection.collection):
            return "Narrow it with findAll(), or with a test for a value of an indexed field."
        lines = index_toml(selection.collection, index)
        return f"Add this to the schema and run `hz schema apply`:\n{lines}"


def index_serving(selection: Selection, parts: list[Slice]) -> Index:
    """An index that would serve both the selection and all these slices. Empty if none can."""
    if not parts or len(selection.clauses) > 1:
        return ()
    clause, first = selection.clauses[0], parts[0]
    equal = {
        path: value
        for path, value in first.equal.items()
        if path not in clause and all(path in part.equal for part in parts)
    }
    if ID in equal:
        return ()
    if equal:
        index = index_for(Slice(dict(sorted(clause.items())) | equal, {}, {}))
        return (*index, *(path for path in selection.unsorted().order if path not in index))
    bounded = [p for p in first.low | first.high if all(p in s.low | s.high for s in parts)]
    return (*sorted(clause), bounded[0]) if bounded and bounded[0] not in clause else ()
