"""Judges `unique` and `references` on the net changes of transactions, many at once.

| a change that | reads | and is run again if meanwhile |
|---|---|---|
| gives a row a unique value | the rows with that value | a row takes or leaves the value |
| sets a reference | its target | the target is removed |
| removes a target | the rows that refer to it | a row starts or stops referring to it |

A cascade that spans several transactions must never meet a `restrict`. So a reference that could
stop one also needs every row above its target, up all cascades, to be there. And a change waits for
such a cascade if it would take a row out of its reach, or make a new row under the removed id.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import NamedTuple

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.tasks import together
from horizon_py.engine.write.constraints import faults
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.constraints.restrictions import Restrictions, moves
from horizon_py.engine.write.constraints.rows import comes_or_goes, index_on
from horizon_py.engine.write.constraints.unfinished import JOBS, cascade_id, cascade_place
from horizon_py.engine.write.work import Work
from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.indexes import PRIMARY, Index, Scan
from horizon_py.query.keys import compound_key, fields_key, id_key, token_of
from horizon_py.query.plans import is_id
from horizon_py.query.values import ID, Doc, Json, lookup, same
from horizon_py.rules.model.conditions import is_missing
from horizon_py.rules.model.constraints import Reference
from horizon_py.store.transactions import Change, Check, Place

_READS_AT_ONCE = 512
_MOST_HOLDERS = 4
"""More than one row has a unique value only if another program has written them."""


class Violation(NamedTuple):
    place: Place
    """The changed document that is at fault."""
    error: HorizonError
    passes: bool = False
    """Whether only an unfinished cascade is in the way, so that it should wait and try again."""


class _Value(NamedTuple):
    work: Work
    place: Place
    fields: Index
    key: bytes


class _Target(NamedTuple):
    """The row that a changed document refers to or did refer to, or one above that."""

    work: Work
    place: Place
    reference: Reference
    collection: str
    id: Json
    climbs: bool
    is_former: bool = False


async def first_violations(
    finder: Finder, links: Links, changed: Mapping[Work, Iterable[Place]]
) -> dict[Work, Violation]:
    """For each work that breaks a constraint at one of its places. `finder` reads beneath them."""
    places = [(w, p) for w, some in changed.items() for p in some if p[0] in links.involved]
    return await _Checking(finder, links).run(places) if places else {}


def _is_removal(change: Change) -> bool:
    return change.new is None


class _Checking:
    def __init__(self, finder: Finder, links: Links) -> None:
        self._finder = finder
        self._documents = finder.documents
        self._links = links
        self._violations: dict[Work, Violation] = {}
        self._removed: list[tuple[Work, Place, str, Json]] = []
        """Absent rows whose cascade, if it is unfinished, a changed document must wait for."""

    async def run(self, places: list[tuple[Work, Place]]) -> dict[Work, Violation]:
        written = [(work, place) for work, place in places if work.changes[place].new]
        await self._check_values([value for pair in written for value in self._new_values(*pair)])
        # First, since a row that restricts a removal may be one that its cascade has changed.
        await self._check_removals(places)
        await self._check_targets(target for pair in written for target in self._targets(*pair))
        await self._check_unfinished_cascades(written)
        return self._violations

    def _fail(self, work: Work, place: Place, error: HorizonError) -> None:
        self._violations.setdefault(work, Violation(place, error))

    def _new_values(self, work: Work, place: Place) -> Iterator[_Value]:
        old, new = work.changes[place]
        own = self._links.constraints.get(place[0])
        for fields in own.unique if own else ():
            values = [lookup(new, path) for path in fields]
            if any(map(is_missing, values)):
                continue
            if (key := compound_key(values)) is None:
                message = f"In {quote(place[0])}, {faults.not_comparable(fields)}."
                self._fail(work, place, HorizonError(Code.BAD_DOCUMENT, message))
            elif ID not in fields and (old is None or fields_key(old, fields) != key):
                yield _Value(work, place, fields, key)

    async def _check_values(self, values: list[_Value]) -> None:
        for start in range(0, len(values), _READS_AT_ONCE):
            some, reads = values[start : start + _READS_AT_ONCE], []
            for work, place, fields, _ in some:
                index = index_on(self._finder.catalog, place[0], fields)
                prefix = tuple([lookup(work.changes[place].new, path) for path in index])
                reads.append((place[0], Scan(index, prefix, limit=_MOST_HOLDERS)))
            pages = await together([self._documents.first_page(*read) for read in reads])
            for value, stored in zip(some, pages, strict=True):
                work, place, fields, key = value
                work.checks.append(
                    Check(place[0], fields, key, partial(comes_or_goes, fields, key))
                )
                if _is_taken(value, stored):
                    self._fail(work, place, faults.not_unique(place[0], fields))

    def _targets(self, work: Work, place: Place) -> Iterator[_Target]:
        links, collection, (old, new) = self._links, place[0], work.changes[place]
        for reference in links.parents(collection):
            if work in self._violations:
                return
            is_unchanged = same(lookup(old, reference.path), lookup(new, reference.path))
            if is_unchanged and len(work.changes) == 1:
                continue
            if not is_unchanged and reference.lacks_array(new):
                error = HorizonError(Code.BAD_REFERENCE, f"{faults.no_array(reference)}.")
                return self._fail(work, place, error)
            mode, ids = reference.on_delete, reference.ids(new)
            former = {token_of(id): id for id in reference.ids(old)}
            climbs = mode == "restrict" or (mode == "cascade" and collection in links.restricted)
            for id in ids:
                token = token_of(id)
                # A row may have kept an id while the same transaction removed its target.
                if former.pop(token, None) is None or (reference.to, token) in work.changes:
                    if work in self._violations:
                        return
                    yield _Target(work, place, reference, reference.to, id, climbs)
            if mode == "cascade" and collection in links.restricting:
                for id in former.values():
                    yield _Target(work, place, reference, reference.to, id, True, is_former=True)

    async def _check_targets(self, targets: Iterator[_Target]) -> None:
        """A few at a time, so that the first missing one spares the reads of all the others."""
        seen: set[tuple[Work, str, bytes, bool]] = set()
        above: list[_Target] = []
        while some := above[:_READS_AT_ONCE] or list(islice(targets, _READS_AT_ONCE)):
            del above[:_READS_AT_ONCE]
            for target, row in zip(some, await self._read_targets(some), strict=True):
                work = target.work
                if row is None and not target.is_former:
                    self._fail(work, target.place, faults.bad_reference(target.reference))
                elif row is None and is_id(target.id):
                    self._removed.append((work, target.place, target.collection, target.id))
                elif row and target.climbs and work not in self._violations:
                    for reference in self._links.parents(target.collection, "cascade"):
                        for id in reference.ids(row):
                            if (
                                visit := (work, reference.to, token_of(id), target.is_former)
                            ) not in seen:
                                seen.add(visit)
                                above.append(target._replace(collection=reference.to, id=id))

    async def _read_targets(self, targets: list[_Target]) -> list[Doc | None]:
        places = [(t.collection, id_key(t.id)) if is_id(t.id) else None for t in targets]
        wanted: dict[str, dict[Place, Json]] = {}
        for target, place in zip(targets, places, strict=True):
            if place and place not in target.work.changes:
                wanted.setdefault(target.collection, {})[place] = target.id
        stored: dict[Place, Doc | None] = {}
        for collection, ids in wanted.items():
            docs = await self._documents.get_each(collection, list(ids.values()))
            stored.update(zip(ids, docs, strict=True))
        rows: list[Doc | None] = []
        for target, place in zip(targets, places, strict=True):
            if place is None or place in target.work.changes:
                rows.append(place and target.work.changes[place].new)
                continue
            rows.append(stored[place])
            # Other changes to a target do no harm, so a busy one does not slow its children.
            if stored[place] is None:
                target.work.rows_read.add(place)
            elif target.climbs and (above := self._links.parents(target.collection, "cascade")):
                target.work.checks.append(Check(place[0], PRIMARY, place[1], partial(moves, above)))
            else:
                target.work.checks.append(Check(place[0], PRIMARY, place[1], _is_removal))
        return rows

    async def _check_removals(self, places: list[tuple[Work, Place]]) -> None:
        removed: dict[Work, list[Place]] = {}
        for work, place in places:
            old, new = work.changes[place]
            if old and not new and place[0] in self._links.restricted:
                removed.setdefault(work, []).append(place)
        if not removed:
            return
        searches = [Restrictions(self._finder, self._links, w).first(p) for w, p in removed.items()]
        for work, found in zip(removed, await together(searches), strict=True):
            if found:
                error = faults.still_referenced(
                    found.child, found.reference, directly=found.directly
                )
                self._fail(work, found.removed, error)

    async def _check_unfinished_cascades(self, written: list[tuple[Work, Place]]) -> None:
        for work, place in written:
            # An id that the server has just made was not read, and has no past.
            if self._links.leaves_work(place[0]) and place in work.rows_read:
                old, new = work.changes[place]
                id = (new or {})["id"]
                if len(work.changes) > 1 and cascade_place(place[0], id) in work.changes:
                    self._fail(work, place, _made_again_too_soon())
                elif old is None:
                    self._removed.append((work, place, place[0], id))
        if not (self._removed and JOBS in self._finder.catalog.metadata.internal):
            return
        ids = [cascade_id(collection, id) for _, _, collection, id in self._removed]
        records = await self._documents.get_each(JOBS, ids)
        for (work, place, _, _), id, record in zip(self._removed, ids, records, strict=True):
            work.rows_read.add((JOBS, id_key(id)))
            if record:
                error = HorizonError(Code.TIMED_OUT, "A removal's cascade has not ended yet.")
                self._violations.setdefault(work, Violation(place, error, passes=True))


def _is_taken(value: _Value, stored: list[Doc]) -> bool:
    work, place, fields, key = value
    if any((place[0], id_key(row["id"])) not in work.changes for row in stored):
        return True
    if len(work.changes) == 1:
        return False
    others = (
        work.changes[other].new for other in work.index(place[0], fields)[key] if other != place
    )
    return any(doc and fields_key(doc, fields) == key for doc in others)


def _made_again_too_soon() -> HorizonError:
    return HorizonError(
        Code.TOO_MANY_DOCUMENTS,
        "Too many documents go with this one for a transaction to remove it and make it again.",
    )
