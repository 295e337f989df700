"""The documents that satisfy one `exists`, counted by the value that links them outward.

A question about one outer row has no linked fields, and so has one possible value: the empty one.

In a recursion each supporting document has a level: one more than that of the links it needs.
Support that gets worse is withdrawn together with all that rests on it, and only then worked out
again. So a loop in the data never holds itself up.
"""

from collections.abc import Iterable
from typing import Protocol

from horizon_py.engine.read.links.reach import Links, Reach, Values
from horizon_py.query.keys import fields_key
from horizon_py.query.values import Doc, Path, lookup, same
from horizon_py.rules.model.binding import expand, loosen
from horizon_py.rules.model.conditions import (
    MOST_LEVELS,
    Condition,
    Exists,
    fields_read,
    holds_quickly,
)
from horizon_py.store.base import Change


class Dependent(Protocol):
    """Whoever has judged some documents by relations, or is driven by one."""

    def revisit(self, entry: "Entry") -> None:
        """What the verdict on this document rested on has changed."""

    def relinked(self, links: Links, key: bytes, values: Values, present: bool) -> None:
        """A driver has gained or lost a value."""


class Entry:
    """One document that has been judged, and what the verdict rests on."""

    __slots__ = ("doc", "due", "key", "level", "link", "owner", "rests")

    def __init__(self, owner: Dependent, key: bytes, doc: Doc) -> None:
        self.owner = owner
        self.key = key
        self.doc = doc
        self.rests: tuple[tuple[Relation, bytes], ...] = ()
        self.due: float | None = None
        """When the clock may change the verdict."""
        self.link: bytes | None = None
        """In a relation: the value that it supports, if it does."""
        self.level = 0


class _Link:
    __slots__ = ("level", "levels", "values")

    def __init__(self, values: Values) -> None:
        self.values = values
        self.levels: list[int] = []
        """One for each supporting document."""
        self.level: int | None = None
        """As its dependents know it. None if it does not hold."""


class Graph(Protocol):
    def stirred(self, relation: "Relation", risky: bool | None) -> None:
        """It has work to do. News is `risky` unless it can only allow more; None is no news."""

    def relinked(self, relation: "Relation", links: Links, values: Values, present: bool) -> None:
        """One of the relation's drivers has gained or lost a value."""

    def too_deep(self, relation: "Relation") -> None: ...

    def missed(self) -> None: ...


class Relation:
    """States: unread, then read. `queue` and `gains` hold what is yet to be worked in."""

    __slots__ = (
        "_graph",
        "_links",
        "_resting",
        "complete",
        "condition",
        "driven",
        "entries",
        "exists",
        "gains",
        "listening",
        "matters",
        "outer_fields",
        "own_fields",
        "queue",
        "reach",
        "read",
        "waiting",
    )
    reach: Reach

    def __init__(
        self, graph: Graph, exists: Exists, pairs: list[tuple[Path, Path]], rest: Condition
    ) -> None:
        self._graph = graph
        self.exists = exists
        self.own_fields = tuple(own for own, _ in pairs)
        self.outer_fields = tuple(outer for _, outer in pairs)
        self.condition = expand(rest)
        self.matters = loosen(self.condition)
        self._links: dict[bytes, _Link] = {}
        self._resting: dict[bytes, set[Entry] | Entry] = {}
        self.entries: dict[bytes, Entry] = {}
        self.driven: tuple[Dependent, ...] = ()
        self.queue: list[tuple[bytes, Doc | None]] = []
        """States of documents, oldest first."""
        self.waiting: dict[bytes, Doc | None] = {}
        """Documents to judge again, older than any in the queue. None stands for the entry's."""
        self.listening = False
        self.gains: list[tuple[Links, Values]] = []
        self.read = False
        self.complete = True
        """False if reading stopped at the first supporting document."""

    def values(self) -> Iterable[Values]:
        return [link.values for link in self._links.values() if link.level is not None]

    def level(self, key: bytes) -> int | None:
        link = self._links.get(key)
        return link.level if link else None

    def may_matter(self, doc: Doc | None) -> bool:
        """A long test is left for when the document is worked in, where others can run."""
        return doc is not None and holds_quickly(self.matters, doc) is not False

    def changed(self, key: bytes, change: Change) -> None:
        old, new = change
        mattered, matters = (self.may_matter(doc) for doc in change)
        if mattered and matters:
            fields = fields_read(self.condition).union(self.own_fields)
            if all(same(lookup(old, path), lookup(new, path)) for path in fields):
                return
        if mattered or matters:
            self.queue.append((key, new if matters else None))
            self._graph.stirred(self, mattered if self.exists.allowing else matters)

    def missed(self) -> None:
        self._graph.missed()

    def revisit(self, entry: Entry) -> None:
        self.waiting.setdefault(entry.key, None)
        self._graph.stirred(self, None)

    def take_due(self) -> dict[bytes, Doc | None]:
        """The newest state of each document that must be judged."""
        due: dict[bytes, Doc | None] = {}
        for key, doc in self.waiting.items():
            due[key] = doc or (self.entries[key].doc if key in self.entries else None)
        due.update(self.queue)
        self.waiting.clear()
        self.queue.clear()
        return due

    def clear(self) -> None:
        """Break the cycles, so that its documents are freed at once."""
        for held in (self.entries, self._resting, self._links):
            held.clear()
        self.driven = ()

    def relinked(self, links: Links, key: bytes, values: Values, present: bool) -> None:
        self._graph.relinked(self, links, values, present)

    def rest(self, key: bytes, entry: Entry) -> None:
        """Have the entry revisited when this value comes or goes."""
        others = self._resting.setdefault(key, entry)
        if isinstance(others, set):
            others.add(entry)
        elif others is not entry:
            self._resting[key] = {others, entry}

    def unrest(self, key: bytes, entry: Entry) -> None:
        others = self._resting[key]
        if isinstance(others, set):
            others.discard(entry)
        if others is entry or not others:
            del self._resting[key]

    def is_needed(self) -> bool:
        return bool(self._resting or self.own_fields)

    def support(self, entry: Entry, level: int | None) -> None:
        """Count the entry's document at this level, or with None not at all."""
        key = None if level is None else fields_key(entry.doc, self.own_fields)
        level = level or 0
        if entry.link == key and (key is None or level == entry.level):
            return
        if entry.link is not None and (entry.link != key or level > entry.level):
            self._withdraw(entry)
            if key is not None and self.exists.loop:
                self.revisit(entry)  # Its new level may have rested on its old one.
                return
        if key is None:
            return
        if (link := self._links.get(key)) is None:
            link = self._links[key] = _Link(tuple(lookup(entry.doc, f) for f in self.own_fields))
        if entry.link is not None:
            link.levels.remove(entry.level)
        entry.link, entry.level = key, level
        link.levels.append(level)
        self._publish(key)

    def _withdraw(self, first: Entry) -> None:
        touched: dict[tuple[Relation, bytes], bool] = {}
        pending = [(self, first)]
        while pending:
            relation, entry = pending.pop()
            if (key := entry.link) is None:
                continue
            link = relation._links[key]
            link.levels.remove(entry.level)
            entry.link = None
            if entry is not first:
                relation.revisit(entry)
            worse = bool(self.exists.loop) and link.level not in link.levels
            if worse and not touched.get((relation, key)):
                for other in relation._resting_on(key):
                    owner = other.owner
                    if isinstance(owner, Relation) and owner.exists.loop == self.exists.loop:
                        pending.append((owner, other))
            touched[relation, key] = worse or touched.get((relation, key), False)
        for relation, key in touched:
            relation._publish(key)

    def _resting_on(self, key: bytes) -> list[Entry]:
        found = self._resting.get(key)
        return [] if found is None else list(found) if isinstance(found, set) else [found]

    def _publish(self, key: bytes) -> None:
        link, loop = self._links[key], self.exists.loop
        level = None if not link.levels else min(link.levels) if loop else 1
        if level is not None and level > MOST_LEVELS and self.exists.allowing:
            level = None
            self._graph.too_deep(self)
        was, link.level = link.level, level
        if not link.levels:
            del self._links[key]
        if level == was:
            return
        flipped = was is None or level is None
        for entry in self._resting_on(key):
            if flipped or isinstance(entry.owner, Relation):
                entry.owner.revisit(entry)
        if flipped:
            for dependent in self.driven:
                dependent.relinked(self, key, link.values, level is not None)
