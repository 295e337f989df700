"""The related documents that one read, view or write rests on.

An `exists` is either *listed*, with all the values for which it holds read from the user's side,
or asked for each outer row. Both are a `Relation`, whose own condition may ask further ones.
Given feeds, relations stay up to date: changes queue up, and `settle` works them in.
"""

import logging
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import aclosing
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeAlias, TypeVar

from horizon_py.engine.read.links.alarms import Alarms
from horizon_py.engine.read.links.evidence import Evidence
from horizon_py.engine.read.links.listing import can_ask_by_row, pairs_to_list, plan_for
from horizon_py.engine.read.links.reach import Links, Reach, Values
from horizon_py.engine.read.links.relation import Entry, Relation
from horizon_py.engine.read.rows.scans import unordered
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.feeds import Feeds
from horizon_py.engine.state.router import route_to
from horizon_py.engine.state.tasks import together
from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.keys import id_key, key_of
from horizon_py.query.plans import Plan
from horizon_py.query.values import Doc, Path
from horizon_py.rules.judge.access import Refusal
from horizon_py.rules.model.conditions import (
    MOST_LEVELS,
    Condition,
    Exists,
    Facts,
    Member,
    Unanswered,
    holds,
    is_steady,
    nodes,
)

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_R = TypeVar("_R")

OnLookup: TypeAlias = Callable[[str, Condition, Collection[Path]], None]
"""Called before documents of a collection are read to test a condition and take some fields."""

_PROBE_PAGE = 16
_LIST_PAGE = 64
_READS_AT_ONCE = 256
_LOG_SECONDS = 60
_next_log: dict[str | None, float] = {}


class Following(NamedTuple):
    """How relations are kept live."""

    feeds: Feeds
    on_news: Callable[[bool], None]
    """Learns that there is work to settle, and whether the user could lose something by it."""
    on_missed: Callable[[], None]


class _TooLong(Exception):
    def __init__(self, exists: Exists) -> None:
        self.exists = exists


class Related:
    """Only one task at a time may use it. After an error it is of no further use."""

    __slots__ = (
        "_alarms",
        "_catalog",
        "_documents",
        "_following",
        "_longest_list",
        "_most",
        "_news",
        "_on_lookup",
        "_questions",
        "_size",
        "_stirred",
        "_unneeded",
        "activity",
        "budget",
        "listed",
    )

    def __init__(
        self,
        documents: Documents,
        catalog: Catalog,
        most: int,
        budget: Budget,
        on_lookup: OnLookup | None = None,
        following: Following | None = None,
    ) -> None:
        self._documents = documents
        self._catalog = catalog
        self._most = most
        self._news = 0
        """How often a relation has been stirred."""
        self.activity = 0
        """How often it has read documents, or heard of a change to one that matters."""
        self.budget = budget
        self._on_lookup = on_lookup
        self._following = following
        self._longest_list: int | None = None
        self._size = 0
        self._alarms: Alarms | None = None
        self._questions: dict[Exists, Relation] = {}
        self._stirred: dict[Relation, None] = {}
        self._unneeded: list[Relation] = []
        self.listed: dict[Exists, Relation] = {}

    def __len__(self) -> int:
        """How many questions and related documents it holds."""
        return self._size + len(self._questions)

    @property
    def settled(self) -> bool:
        return not self._stirred

    def close(self) -> None:
        self.forget()
        self._following = None
        if self._alarms:
            self._alarms.close()

    def forget(self) -> None:
        """Drop all that has been read."""
        for relation in (*self.listed.values(), *self._questions.values()):
            self._stop_listening(relation)
            relation.clear()
        self._questions.clear()
        self._stirred.clear()
        self.listed.clear()
        self._size = 0

    async def list_links(self, conditions: list[Condition], longest: int | None) -> None:
        """List each `exists` that indexes allow, unless it is too long and can be asked by row."""
        by_row: set[Exists] = set()
        self._longest_list = longest
        while chosen := pairs_to_list(self._catalog, conditions, by_row):
            for exists, (pairs, rest) in chosen.items():
                self.listed[exists] = Relation(self, exists, pairs, rest)
            for relation in self.listed.values():
                self._start(relation)
            try:
                await self.settle()
                break
            except _TooLong as long:
                by_row.add(long.exists)
                self.forget()
        self._longest_list = None

    def evidence(self) -> Evidence:
        return Evidence(self.listed, self._ask)

    async def evaluate(self, judge: Callable[[_T, Facts], _R], items: Sequence[_T]) -> list[_R]:
        """`judge` of each item, reading whatever it finds `Unanswered`."""
        results: list[Any] = [None] * len(items)

        def answered(facts: Facts, news: int, place: int) -> bool:
            # What was heard while others ran must be worked in before anything more is judged.
            if self._news != news:
                return False
            try:
                results[place] = judge(items[place], facts)
            except Unanswered:
                return False
            return True

        pending: Sequence[int] = range(len(items))
        while pending:
            if self._stirred:
                await self.settle()
            done = await self.budget.map(partial(answered, self.evidence(), self._news), pending)
            pending = [place for place, is_done in zip(pending, done, strict=True) if not is_done]
        return results

    def record(self, entry: Entry, evidence: Evidence) -> None:
        """Have the entry revisited when any of the evidence changes."""
        self._unneeded += evidence.record(entry)
        if evidence.due != entry.due:
            entry.due = evidence.due
            if self._following and entry.due is not None:
                self._alarms = self._alarms or Alarms(self._time_passed)
                self._alarms.add(entry, entry.due)

    def release(self, entry: Entry) -> None:
        self.record(entry, self.evidence())

    def tidy(self) -> None:
        """Stop following the questions that no verdict rests on any more."""
        while self._unneeded:
            relation = self._unneeded.pop()
            if not relation.is_needed() and self._questions.get(relation.exists) is relation:
                del self._questions[relation.exists]
                self._stirred.pop(relation, None)
                self._stop_listening(relation)
                self._size -= len(relation.entries)
                for entry in relation.entries.values():
                    self.release(entry)

    async def settle(self) -> None:
        """Work until every relation agrees with all that has been heard."""
        pause = self.budget.pace.pause
        while self._stirred:
            unread = [r for r in self._stirred if not r.read or r.gains]
            for start in range(0, len(unread), _READS_AT_ONCE):
                await pause()
                await together([self._read(r) for r in unread[start : start + _READS_AT_ONCE]])
            for relation in list(self._stirred):
                if relation.read and not relation.gains:
                    await pause()
                    del self._stirred[relation]
                    await self._work_in(relation)
            if len(self) > self._most:
                message = f"The rules for this request rest on more than {self._most} documents."
                raise HorizonError(Code.TOO_MANY_ROWS, message)
        self._stirred.clear()  # An emptied dict keeps its table, and these are many.

    def stirred(self, relation: Relation, risky: bool | None) -> None:
        self._stirred[relation] = None
        self._news += 1
        if self._following and risky is not None:
            self.activity += 1
            self._following.on_news(risky)

    def relinked(self, relation: Relation, links: Links, values: Values, present: bool) -> None:
        if not relation.listening:
            return
        if self._following:
            routes = map(route_to, relation.reach.driven_by(links, [values]))
            self._following.feeds.reroute(relation.exists.collection, relation, routes, present)
        if present:
            relation.gains.append((links, values))
            self._stirred[relation] = None

    def too_deep(self, relation: Relation) -> None:
        if time.monotonic() > _next_log.get(name := relation.exists.loop, 0):
            _next_log[name] = time.monotonic() + _LOG_SECONDS
            log.warning(
                "The condition %s leads through more than %d levels of %s: no more is granted",
                *(quote(name), MOST_LEVELS, relation.exists.collection),
            )

    def missed(self) -> None:
        if self._following:
            self._following.on_missed()

    def _time_passed(self) -> None:
        if self._following:
            self._following.on_news(True)

    def _ask(self, question: Exists) -> Relation:
        if (relation := self._questions.get(question)) is None:
            relation = self._questions[question] = Relation(self, question, [], question.condition)
            self._start(relation)
            if self._following:
                self._unneeded.append(relation)
        return relation

    def _start(self, relation: Relation) -> None:
        # A question's own values find its documents, so no list needs to drive it.
        relation.reach = Reach(relation.condition, self.listed if relation.own_fields else {})
        for exists in relation.reach.drivers:
            self.listed[exists].driven += (relation,)
        self._stirred[relation] = None

    def _stop_listening(self, relation: Relation) -> None:
        if self._following:
            self._following.feeds.forget(relation.exists.collection, relation)

    async def _read(self, relation: Relation) -> None:
        collection, condition, reach = (
            relation.exists.collection,
            relation.condition,
            relation.reach,
        )
        gains, relation.gains = relation.gains, []
        plan = None
        if relation.read:
            parts = [part for links, values in gains for part in reach.opened_by(links, [values])]
            plan = plan_for(self._catalog, collection, parts, relation.own_fields)
        if plan is None:
            parts = reach.slices()
            plan = plan_for(self._catalog, collection, parts, relation.own_fields)
        if plan is None:
            return self._unsearchable(relation)
        if not relation.listening:
            relation.listening = True
            if self._following:
                await self._following.feeds.listen(collection, relation, map(route_to, parts))
        if self._on_lookup:
            self._on_lookup(collection, condition, relation.own_fields)
        # What is heard from here on is at least as new as what is read, or will be followed.
        mark = len(relation.queue)
        relation.queue[mark:mark] = [(id_key(d["id"]), d) for d in await self._docs(relation, plan)]
        relation.read = True
        self.activity += 1
        return None

    async def _docs(self, relation: Relation, plan: Plan) -> list[Doc]:
        condition = relation.condition
        found: list[Doc] = []
        probing = not relation.own_fields and is_steady(condition)
        page = _PROBE_PAGE if probing else _LIST_PAGE
        most = self._longest_list if relation.own_fields else None
        pages = unordered(self._documents, relation.exists.collection, plan, page)
        async with aclosing(pages):
            async for docs in pages:
                matter = await self.budget.map(partial(holds, relation.matters), docs)
                found += compress(docs, matter)
                if probing and found:
                    relation.complete = False
                    return found[:1]
                if most is not None and len(found) > most:
                    if can_ask_by_row(self._catalog, relation.exists):
                        raise _TooLong(relation.exists)
                    most = None
                if len(found) > self._most:
                    break
        relation.complete = True
        return found

    def _unsearchable(self, relation: Relation) -> None:
        """No index holds objects. Looking for one finds nothing, or the worst if that refuses."""
        exists = relation.exists
        rows = (row for n in nodes(exists.condition) if isinstance(n, Member) for row in n.rows)
        if all(key_of(list(row)) is not None for row in rows):
            raise Refusal(f"no index of {quote(exists.collection)} serves an exists() in its rules")
        relation.read = True
        if not exists.allowing:
            relation.support(Entry(relation, b"", {}), 1)

    async def _work_in(self, relation: Relation) -> None:
        if due := relation.take_due():
            await self.budget.map(lambda state: self._judge(relation, *state), due.items())
        if not relation.complete and relation.level(b"") is None:
            relation.read = False  # The one supporting document has gone, and there may be others.
            self._stirred[relation] = None

    def _judge(self, relation: Relation, key: bytes, doc: Doc | None) -> None:
        """A document that asks something unread waits its turn."""
        entry = relation.entries.get(key)
        evidence, level = self.evidence(), None
        try:
            if doc is not None and holds(relation.reach.might, doc, evidence):
                level = evidence.level(relation.condition, doc, relation.exists.loop)
            else:
                doc = None
        except Unanswered:
            relation.waiting[key] = doc
            self._stirred[relation] = None
            return
        if doc is not None:
            if entry is None:
                entry = relation.entries[key] = Entry(relation, key, doc)
                self._size += 1
            entry.doc = doc
            self.record(entry, evidence)
            relation.support(entry, level)
        elif entry is not None:
            del relation.entries[key]
            self._size -= 1
            self.release(entry)
            relation.support(entry, None)
