"""Removes or clears the rows that refer to removed ones, as changes of the same transaction.

It goes depth first. When its allowance is used up, it stops, and records each removed row whose
children it has not finished (see `unfinished.py`). Going depth first keeps those few.
"""

from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from dataclasses import dataclass
from typing import Final, NamedTuple

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.constraints.rows import referring
from horizon_py.engine.write.constraints.unfinished import cascade_place, cascade_record
from horizon_py.engine.write.drafts import versioned
from horizon_py.engine.write.overlay import Overlay
from horizon_py.engine.write.work import Cause, Work
from horizon_py.protocol.frames import encode
from horizon_py.query.keys import id_key, token_of
from horizon_py.query.merge import PULL, UNSET, merge
from horizon_py.query.values import Doc, Json
from horizon_py.rules.model.constraints import Reference
from horizon_py.store.transactions import Change

MOST_ROWS: Final = 5_000
MOST_BYTES: Final = 4 * 1024 * 1024

_PARENTS_AT_ONCE = 256


@dataclass(slots=True)
class Allowance:
    """What cascades may still change."""

    rows: int
    size: int

    @classmethod
    def whole(cls) -> "Allowance":
        return cls(MOST_ROWS, MOST_BYTES)

    @property
    def is_used_up(self) -> bool:
        return self.rows <= 0 or self.size <= 0


class _Children(NamedTuple):
    collection: str
    reference: Reference
    rows: list[Doc]


class _Parents(NamedTuple):
    """Removed rows, and the pages of their children that are still to come."""

    collection: str
    ids: list[Json]
    children: AsyncGenerator[_Children, None]


class Cascade:
    """The consequences of some removals, added to one piece of work."""

    def __init__(self, finder: Finder, links: Links, work: Work, cause: Cause) -> None:
        self._catalog = finder.catalog
        self._documents = Overlay(finder.documents, work)
        self._links = links
        self._work = work
        self._cause = Cause(cause.caller, cause.document, by_cascade=True)
        self._stack: list[_Parents] = []

    async def follow(self, removed: Mapping[str, list[Json]], allowance: Allowance) -> bool:
        """For these ids, by their collections. False if it had to leave some of it for later."""
        try:
            for collection, ids in removed.items():
                self._push(collection, ids)
            while self._stack:
                parents = self._stack[-1]
                if (children := await anext(parents.children, None)) is None:
                    self._stack.pop()
                elif not self._change(parents.ids, children, allowance):
                    self._record_the_rest()
                    return False
            return True
        finally:
            for parents in self._stack:
                await parents.children.aclose()

    def _push(self, collection: str, ids: list[Json]) -> None:
        if self._links.leaves_work(collection):
            for start in range(0, len(ids), _PARENTS_AT_ONCE):
                some = ids[start : start + _PARENTS_AT_ONCE]
                self._stack.append(_Parents(collection, some, self._children(collection, some)))

    async def _children(self, collection: str, ids: list[Json]) -> AsyncGenerator[_Children, None]:
        for child, reference in self._links.children(collection, "cascade", "clear"):
            path = reference.indexed
            pages = referring(self._documents, self._catalog, self._work, child, path, ids)
            async with aclosing(pages):
                async for page in pages:
                    yield _Children(child, reference, page)

    def _change(self, parents: list[Json], children: _Children, allowance: Allowance) -> bool:
        """Whether the allowance sufficed for all of these."""
        work, (collection, reference, rows) = self._work, children
        gone, removed = set(map(token_of, parents)), []
        try:
            for stored in rows:
                # An array may lead to several of the parents, so the page may be behind the work.
                place = collection, id_key(stored["id"])
                row = work.changes[place].new if place in work.changes else stored
                if row is None or not (
                    ids := [i for i in reference.ids(row) if token_of(i) in gone]
                ):
                    continue
                if allowance.is_used_up:
                    return False
                clears = reference.on_delete == "clear"
                change = _cleared(row, reference, ids) if clears else Change(row, None)
                work.rows_read.add(place)
                work.change(place, change, self._cause)
                work.cascade_rows += 1
                allowance.rows -= 1
                work.old_size += (size := len(encode(row)))
                allowance.size -= size
                if not clears:
                    removed.append(row["id"])
            return True
        finally:
            self._push(collection, removed)

    def _record_the_rest(self) -> None:
        for parents in self._stack:
            for id in parents.ids:
                place = cascade_place(parents.collection, id)
                record = cascade_record(parents.collection, id)
                self._work.rows_read.add(place)
                self._work.change(place, Change(None, record), self._cause)
                self._work.cascade_rows += 1


def _cleared(row: Doc, reference: Reference, ids: list[Json]) -> Change:
    update: Doc = {PULL: ids} if reference.each else {UNSET: True}
    for name in reversed(reference.path):
        update = {name: update}
    return versioned(row, merge(row, update, {}))
