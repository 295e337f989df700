"""Whether a `restrict` stops a transaction's removals.

Cascades have run by now, so a row that is left and refers to a removed one stops it. The exception
is a cascade that was too large to finish. The rows that it has yet to remove are *doomed*: they
stop nothing, and nothing else may refer to them with a `restrict`, since a cascade cannot be
undone.
"""

from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.constraints.rows import referring
from horizon_py.engine.write.constraints.unfinished import cascade_place
from horizon_py.engine.write.overlay import Overlay
from horizon_py.engine.write.work import Work
from horizon_py.query.indexes import PRIMARY
from horizon_py.query.keys import id_key, key_of
from horizon_py.query.plans import is_id
from horizon_py.query.values import Doc, Json, lookup, same
from horizon_py.rules.model.constraints import Reference
from horizon_py.store.transactions import Change, Check, Place


class Restriction(NamedTuple):
    removed: Place
    """The removed row that is referred to, or whose cascade would reach one that is."""
    child: str
    reference: Reference
    directly: bool


def moves(references: Iterable[Reference], change: Change) -> bool:
    """Whether the row comes, goes, or gets another value in one of these references."""
    old, new = change
    return not (
        old and new and all(same(lookup(old, r.path), lookup(new, r.path)) for r in references)
    )


class Restrictions:
    def __init__(self, finder: Finder, links: Links, work: Work) -> None:
        self._catalog = finder.catalog
        self._documents = Overlay(finder.documents, work)
        self._links = links
        self._work = work
        self._going: dict[Place, Place] = {}
        """The rows that are removed or doomed, each with the removed row that takes it along."""

    async def first(self, removed: Iterable[Place]) -> Restriction | None:
        work = self._work
        levels: dict[str, list[Json]] = {}
        unfinished: dict[str, list[Json]] = {}
        for place in removed:
            self._going[place] = place
            id = (work.changes[place].old or {})["id"]
            levels.setdefault(place[0], []).append(id)
            if cascade_place(place[0], id) in work.changes:
                unfinished.setdefault(place[0], []).append(id)
        for parent, ids in [*levels.items(), *await self._find_doomed(list(unfinished.items()))]:
            for child, reference in self._links.children(parent, "restrict"):
                async with aclosing(self._referring(child, reference, ids)) as pages:
                    async for page in pages:
                        for row in page:
                            if not (unfinished and await self._is_doomed(child, row)):
                                return self._restriction(child, reference, row)
        return None

    def _restriction(self, child: str, reference: Reference, row: Doc) -> Restriction:
        target = self._going_target(reference, row)
        removed = self._going[target]
        directly = removed == target and not self._work.causes[removed].by_cascade
        return Restriction(removed, child, reference, directly)

    async def _find_doomed(
        self, levels: list[tuple[str, list[Json]]]
    ) -> list[tuple[str, list[Json]]]:
        """Those down from these rows that a `restrict` can refer to, or to one of their own."""
        known = len(levels)
        for parent, ids in levels:
            for child, reference in self._links.children(parent, "cascade"):
                if child not in self._links.restricted:
                    continue
                found = []
                async with aclosing(self._referring(child, reference, ids)) as pages:
                    async for page in pages:
                        for row in page:
                            if (place := (child, id_key(row["id"]))) not in self._going:
                                self._going[place] = self._going[self._going_target(reference, row)]
                                found.append(row["id"])
                if found:
                    levels.append((child, found))
        return levels[known:]

    async def _is_doomed(self, collection: str, row: Doc) -> bool:
        """Whether cascades lead up from the row to one that goes."""
        seen = {(collection, id_key(row["id"]))}
        pending = [(collection, row)]
        while pending:
            collection, row = pending.pop()
            references = self._links.parents(collection, "cascade")
            key = id_key(row["id"])
            self._work.checks.append(Check(collection, PRIMARY, key, partial(moves, references)))
            for reference in references:
                for id in filter(is_id, reference.ids(row)):
                    if (place := (reference.to, id_key(id))) in self._going:
                        return True
                    if place not in seen:
                        seen.add(place)
                        if parent := await self._documents.get(reference.to, id):
                            pending.append((reference.to, parent))
        return False

    def _going_target(self, reference: Reference, row: Doc) -> Place:
        targets = ((reference.to, key_of(id) or b"") for id in reference.ids(row))
        return next(place for place in targets if place in self._going)

    def _referring(
        self, child: str, reference: Reference, ids: list[Json]
    ) -> AsyncGenerator[list[Doc], None]:
        return referring(self._documents, self._catalog, self._work, child, reference.indexed, ids)
