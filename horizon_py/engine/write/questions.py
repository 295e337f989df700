"""Answers the `exists` conditions of writes, each with the checks that keep its answer true."""

from collections.abc import Awaitable, Callable, Collection, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeAlias

import msgspec

from horizon_py.engine.state.tasks import together
from horizon_py.engine.write.scope import Scope, StoppedClock
from horizon_py.query.indexes import EACH, PRIMARY, Index, Scan
from horizon_py.query.keys import compound_key, key_of, token_of
from horizon_py.query.plans import Slice, is_id, narrowed_plan
from horizon_py.query.selection import Selection
from horizon_py.query.values import ID, Doc, Json, Path, lookup, same
from horizon_py.rules.model.binding import holds, loosen, question_for
from horizon_py.rules.model.conditions import Condition, Exists, fields_read, is_steady, outer_paths
from horizon_py.rules.model.narrowing import links, slices
from horizon_py.store.transactions import Change, Check

_QUESTIONS_AT_ONCE = 64
_PROBE_PAGE = 16

_Test: TypeAlias = Callable[[Doc], bool]


class Question(msgspec.Struct, frozen=True):
    """An `exists`, for any outer document that has certain values."""

    exists: Exists
    values: tuple[bytes, ...]
    """The tokens of the outer fields that decide it."""
    time: float
    """What `now()` is in it."""

    @classmethod
    def of(cls, exists: Exists, outer: Json, time: float) -> "Question":
        return cls(exists, tuple([token_of(lookup(outer, p)) for p in _deciding(exists)]), time)


class Answer(msgspec.Struct):
    found: bool
    checks: list[Check]
    """Broken by a change that could turn the answer around."""
    grounds: list[Check]
    """Broken by any change to which documents it was drawn from."""


async def answer(scope: Scope, asked: dict[Question, Json]) -> dict[Question, Answer]:
    """Each question comes with an outer document that has its values."""
    answers: dict[Question, Answer] = {}
    questions = list(asked.items())
    for start in range(0, len(questions), _QUESTIONS_AT_ONCE):
        some = questions[start : start + _QUESTIONS_AT_ONCE]
        answers |= await _probe(scope, some)
        if rest := {question: outer for question, outer in some if question not in answers}:
            searched = await together([_search(scope, *each) for each in rest.items()])
            answers.update(zip(rest, searched, strict=True))
    return answers


class _Route(NamedTuple):
    """How one short read answers an `exists` whose fields must equal the outer document's."""

    pairs: list[tuple[Path, Path]]
    """Its own field and the outer one."""
    rest: Condition
    fixed: dict[Path, Json]
    """The values that the rest requires."""
    pinned: Index
    scan: Scan | None
    """Without its prefix, which is the values of the `pinned` fields. None for a read by id."""


async def _probe(scope: Scope, asked: Sequence[tuple[Question, Json]]) -> dict[Question, Answer]:
    """The answers that one document or one short page gives, which most are."""
    documents, collections = scope.finder.documents, scope.finder.catalog.metadata.collections
    probes: list[tuple[Question, _Route, bytes, _Test]] = []
    reads: list[Awaitable[Any]] = []
    for question, outer in asked:
        collection = question.exists.collection
        if not (route := _route(question.exists, collections.get(collection))):
            continue
        linked = [(own, lookup(outer, theirs)) for own, theirs in route.pairs]
        keys = [(own, at) for own, value in linked if (at := key_of(value)) is not None]
        values = route.fixed | dict(linked)
        prefix = tuple([values[path] for path in route.pinned])
        if len(keys) < len(linked) or not (route.scan or is_id(prefix[0])):
            continue
        if scan := route.scan:
            page = Scan(scan.index, prefix, scan.low, scan.high, limit=_PROBE_PAGE)
            reads.append(documents.first_page(collection, page))
        else:
            reads.append(documents.get(collection, prefix[0]))
        key = compound_key(prefix) or b""
        probes.append((question, route, key, partial(_is_linked, keys, route.rest)))
    answers = {}
    for (question, route, key, test), read in zip(probes, await together(reads), strict=True):
        docs = read if route.scan else [read] if read else []
        found = any(await scope.budget.map(test, docs))
        if found or len(docs) < _PROBE_PAGE:
            answers[question] = _exact(question.exists, [(route.pinned, key)], test, found)
    return answers


async def _search(scope: Scope, question: Question, outer: Json) -> Answer:
    if isinstance(exists := question_for(question.exists, outer), bool):
        return Answer(exists, [], [])
    checks: list[Check] = []

    def on_lookup(collection: str, condition: Condition, taken: Collection[Path] = ()) -> None:
        test = partial(_alters, loosen(condition), (*fields_read(condition).union(taken),))
        checks.extend(Check(collection, *keyed, test) for keyed in _keys_of(condition))

    related = scope.finder.related(on_lookup, budget=scope.budget)
    with StoppedClock(question.time):
        (found,) = await related.evaluate(lambda one, facts: holds(one, {}, facts), [exists])
    if is_steady(condition := exists.condition):
        return _exact(exists, _keys_of(condition), partial(holds, condition), found)
    return Answer(found, checks, checks)


def _exact(exists: Exists, keys: list[tuple[Index, bytes]], test: _Test, found: bool) -> Answer:
    """For a condition that each related document decides by itself.

    One more document cannot undo "there is one", nor one fewer "there is none".
    """
    undoes, turns = partial(_takes_away if found else _brings, test), partial(_turns, test)
    return Answer(
        found,
        [Check(exists.collection, fields, key, undoes) for fields, key in keys],
        [Check(exists.collection, fields, key, turns) for fields, key in keys],
    )


@lru_cache(maxsize=4096)
def _deciding(exists: Exists) -> list[Path]:
    return sorted(outer_paths(exists))


@lru_cache(maxsize=4096)
def _route(exists: Exists, indexes: frozenset[Index] | None) -> _Route | None:
    if indexes is None or not (split := links(exists)) or not is_steady(split[1]):
        return None
    pairs, rest = split
    if len(parts := slices(rest)) != 1:
        return None
    part = parts[0].within(Slice({own: "sample" for own, _ in pairs}, {}, {}))
    plan = part and narrowed_plan(Selection(exists.collection, [{}]), [part], indexes)
    if not plan or len(plan.ids) + len(plan.scans) != 1:
        return None
    if plan.ids:
        return _Route(pairs, rest, {ID: plan.ids[0]}, PRIMARY, None)
    (scan,) = plan.scans
    pinned = scan.index[: len(scan.prefix)]
    return _Route(pairs, rest, dict(zip(pinned, scan.prefix, strict=True)), pinned, scan)


def _keys_of(condition: Condition) -> list[tuple[Index, bytes]]:
    """Fields and their values' key, one of which every document that satisfies it has."""
    found = []
    for part in slices(condition):
        fields = tuple(sorted(path for path in part.equal if path[-1] != EACH))
        key = compound_key([part.equal[path] for path in fields])
        found.append(((), b"") if key is None else (fields, key))
    return found


def _is_linked(keys: list[tuple[Path, bytes]], rest: Condition, doc: Doc) -> bool:
    return all(key_of(lookup(doc, path)) == key for path, key in keys) and holds(rest, doc)


def _brings(test: _Test, change: Change) -> bool:
    return change.new is not None and test(change.new)


def _takes_away(test: _Test, change: Change) -> bool:
    return change.old is not None and test(change.old) and not _brings(test, change)


def _turns(test: _Test, change: Change) -> bool:
    return (change.old is not None and test(change.old)) != _brings(test, change)


def _alters(condition: Condition, fields: Sequence[Path], change: Change) -> bool:
    was, now = (doc is not None and holds(condition, doc) for doc in change)
    if was and now:
        return not all(same(lookup(change.old, path), lookup(change.new, path)) for path in fields)
    return was or now
