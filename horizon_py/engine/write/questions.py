"""Answers the `exists` conditions of writes, each with the checks that keep its answer true."""

from collections.abc import Awaitable, Collection, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from horizon_py.engine.read.links.listing import plan_for
from horizon_py.engine.state.tasks import together
from horizon_py.engine.write.scope import Scope, stopped_clock
from horizon_py.query.indexes import EACH, Index
from horizon_py.query.keys import compound_key
from horizon_py.query.plans import Plan
from horizon_py.query.values import Path, lookup, same
from horizon_py.rules.model.binding import holds, loosen
from horizon_py.rules.model.conditions import Condition, Exists, fields_read, is_steady
from horizon_py.rules.model.narrowing import slices
from horizon_py.store.transactions import Change, Check

_QUESTIONS_AT_ONCE = 64
_PROBE_PAGE = 16


class Question(NamedTuple):
    exists: Exists
    time: float
    """What `now()` is in it."""


class Lookup(NamedTuple):
    """A search for the documents that satisfy a condition, of which some fields may be `taken`."""

    collection: str
    condition: Condition
    taken: Collection[Path] = ()

    def checks(self, found: bool | None = None) -> list[Check]:
        """Against any change to what it finds or, if that was `found`, only to whether it does.

        One more document cannot undo "there is one", nor one fewer "there is none".
        """
        if found is None:
            fields = (*fields_read(self.condition).union(self.taken),)
            test = partial(_alters, loosen(self.condition), fields)
        else:
            test = partial(_takes_away if found else _brings, self.condition)
        return [Check(self.collection, *route, test) for route in _routes(self.condition)]


class Answer(NamedTuple):
    found: bool
    lookups: list[Lookup]
    checks: list[Check]


async def answer(scope: Scope, questions: Sequence[Question]) -> dict[Question, Answer]:
    answers: dict[Question, Answer] = {}
    for start in range(0, len(questions), _QUESTIONS_AT_ONCE):
        some = questions[start : start + _QUESTIONS_AT_ONCE]
        answers |= await _probe(scope, some)
        if rest := [question for question in some if question not in answers]:
            searched = await together([_search(scope, question) for question in rest])
            answers.update(zip(rest, searched, strict=True))
    return answers


async def _probe(scope: Scope, questions: Sequence[Question]) -> dict[Question, Answer]:
    """The answers that one document or one short page gives, which most are."""
    documents, catalog = scope.finder.documents, scope.finder.catalog
    plans: dict[Question, Plan] = {}
    for question in questions:
        exists = question.exists
        if is_steady(exists.condition):
            plan = plan_for(catalog, exists.collection, slices(exists.condition), ())
            if plan and len(plan.ids) + len(plan.scans) == 1:
                plans[question] = plan
    reads: list[Awaitable[Any]] = [
        documents.get(exists.collection, plan.ids[0])
        if plan.ids
        else documents.first_page(exists.collection, replace(plan.scans[0], limit=_PROBE_PAGE))
        for (exists, _), plan in plans.items()
    ]
    answers = {}
    for (question, plan), read in zip(plans.items(), await together(reads), strict=True):
        docs = [doc for doc in ([read] if plan.ids else read) if doc]
        found = any(await scope.budget.map(partial(holds, question.exists.condition), docs))
        if found or len(docs) < _PROBE_PAGE:
            answers[question] = _exact(question.exists, found)
    return answers


async def _search(scope: Scope, question: Question) -> Answer:
    lookups: list[Lookup] = []
    related = scope.finder.related(
        lambda *asked: lookups.append(Lookup(*asked)), budget=scope.budget
    )
    with stopped_clock(question.time):
        (found,) = await related.evaluate(
            lambda one, facts: holds(one, {}, facts), [question.exists]
        )
    if is_steady(question.exists.condition):
        return _exact(question.exists, found)
    return Answer(found, lookups, [check for one in lookups for check in one.checks()])


def _exact(exists: Exists, found: bool) -> Answer:
    """For a condition that each related document decides by itself."""
    only = Lookup(exists.collection, exists.condition)
    return Answer(found, [only], only.checks(found))


@lru_cache(maxsize=4096)
def _routes(condition: Condition) -> list[tuple[Index, bytes]]:
    """Fields and their values' key, one of which every document that satisfies it has."""
    routes = []
    for part in slices(condition):
        fields = tuple(sorted(path for path in part.equal if path[-1] != EACH))
        key = compound_key([part.equal[path] for path in fields])
        routes.append(((), b"") if key is None else (fields, key))
    return routes


def _brings(condition: Condition, change: Change) -> bool:
    return change.new is not None and holds(condition, change.new)


def _takes_away(condition: Condition, change: Change) -> bool:
    return (
        change.old is not None and holds(condition, change.old) and not _brings(condition, change)
    )


def _alters(condition: Condition, fields: Sequence[Path], change: Change) -> bool:
    was, now = (doc is not None and holds(condition, doc) for doc in change)
    if was and now:
        return not all(same(lookup(change.old, path), lookup(change.new, path)) for path in fields)
    return was or now
