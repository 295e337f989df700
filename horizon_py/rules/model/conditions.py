"""Conditions on documents, as immutable trees that can be compared, hashed and evaluated.

A condition as written may refer to the user, to the stored document and to an outer document.
`binding` replaces those references with values; only then can it be evaluated. What is left to ask
is the time and the related documents, and `Facts` answers both.
"""

import operator
import time
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Final, Protocol, TypeAlias

import msgspec

from horizon_py.query.keys import key_of, token_of
from horizon_py.query.values import ABSENT, TYPE, Json, Path, lookup, same
from horizon_py.rules.model.metering import (
    STEPS_A_ROW,
    STEPS_A_TEST,
    Deferred,
    Meter,
    Overdrawn,
    meter,
    steps_to_compare,
)
from horizon_py.rules.model.principal import Attribute
from horizon_py.rules.model.text_tests import text_test

COMPARISONS: Final = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
MOST_LEVELS: Final = 32
"""How many related documents in a row a recursion may pass through, and still allow something."""

clock: ContextVar[Callable[[], float]] = ContextVar("clock", default=time.time)

_HALF_A_TICK = 0.0005
_FEW_ITEMS = 10
_SIZED = (str, list, dict)


def now() -> float:
    """Seconds since 1970, to the millisecond, as times are stored."""
    return round(clock.get()(), 3)


class Facts(Protocol):
    """What evaluating a condition needs to know beyond the document."""

    def related(self, exists: "Exists", doc: Json) -> bool: ...

    def is_before(self, instant: float) -> bool: ...


class _Node(msgspec.Struct, frozen=True, gc=False):
    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        """`value` is the document, or inside `contains` one item of an array in it."""
        raise TypeError("the condition is not bound")


@dataclass(frozen=True, slots=True)
class Constant:
    token: bytes
    value: Json = field(compare=False)

    @classmethod
    def of(cls, value: Json) -> "Constant":
        return cls(token_of(value), value)


class Outer(msgspec.Struct, frozen=True):
    """A field of the document outside the `exists`."""

    path: Path


class Old(msgspec.Struct, frozen=True):
    """A field of the stored document, in a write."""

    path: Path


class Field(msgspec.Struct, frozen=True):
    """Another field of the same document."""

    path: Path
    lacking: bool = False
    """What the test gives where that field is of no use to it."""


class Clock(msgspec.Struct, frozen=True):
    """The time, and so many seconds more."""

    offset: float = 0


Operand: TypeAlias = Constant | Attribute | Outer | Old | Field | Clock


class Test(_Node, frozen=True):
    """A field against an operand, by `eq`, `oneOf`, a comparison or a test on text."""

    path: Path
    function: str
    operand: Operand

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        found, function, operand = lookup(value, self.path), self.function, self.operand
        try:
            if type(operand) is Constant:
                return _passes(found, function, operand.value)
            if type(operand) is Field:
                other = lookup(doc, operand.path)
                meter.get().spend(steps_to_compare(other))
                return (
                    _passes(found, function, other) if suits(function, other) else operand.lacking
                )
        except Overdrawn:
            return _deferred(self, value, doc)
        if type(operand) is Clock:
            return holds(on_the_clock(found, function, operand) or False, doc, facts)
        raise TypeError("the condition is not bound")


@dataclass(frozen=True, slots=True)
class Member:
    """The fields, taken together, equal one of some rows of values."""

    paths: tuple[Path, ...]
    tokens: frozenset[bytes]
    rows: tuple[tuple[Json, ...], ...] = field(compare=False)
    texts: frozenset[str] = field(compare=False)
    """The strings among the values of its first field, which are found without making a token."""

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        if len(paths := self.paths) > 1:
            return b"".join([token_of(lookup(value, path)) for path in paths]) in self.tokens
        if (kind := type(found := lookup(value, paths[0]))) is str:
            return found in self.texts
        if kind is list or kind is dict:
            try:
                meter.get().spend(steps_to_compare(found))
            except Overdrawn:
                return _deferred(self, value, doc)
        return token_of(found) in self.tokens


class Missing(_Node, frozen=True):
    path: Path

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        return is_missing(lookup(value, self.path))


class Contains(_Node, frozen=True):
    path: Path
    item: "Condition"
    unless: tuple[Path, ...] = ()
    """Fields that `item` compares with, and whose lack makes this hold even for an empty array."""

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        items, item = lookup(value, self.path), self.item
        if type(items) is list:
            try:
                if type(item) is Member and len(items) < _FEW_ITEMS:  # The usual case: tags.
                    for each in items:
                        if item.holds(each, doc, facts):
                            return True
                elif _some_item(item, items, doc, facts):
                    return True
            except Overdrawn:
                return _deferred(self, value, doc)
        return bool(self.unless) and any(is_missing(lookup(doc, path)) for path in self.unless)


class At(_Node, frozen=True):
    """A condition on the value under a key that comes from the user."""

    path: Path
    key: Attribute
    item: "Condition"


class Caller(_Node, frozen=True):
    """A condition on the validators' `context`."""

    condition: "Condition"


class Before(_Node, frozen=True):
    """Holds until an instant."""

    instant: float

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        return facts.is_before(self.instant)


class Exists(_Node, frozen=True, cache_hash=True):
    collection: str
    condition: "Condition"
    loop: str | None = None
    """The recursion that it is a step of, named after one of its conditions."""
    allowing: bool = True
    """Whether its holding would allow, rather than refuse. Binding the user settles this."""

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        return facts.related(self, doc)


class Named(_Node, frozen=True, cache_hash=True):
    """A condition that recurs, inside one of its own `exists`. `binding.expand` opens it."""

    name: str
    definitions: tuple[tuple[str, "Condition"], ...] = ()
    """The conditions of the recursion. Empty for a reference from within them."""


class Not(_Node, frozen=True):
    part: "Node"

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        return not self.part.holds(value, doc, facts)


class AllOf(_Node, frozen=True):
    parts: tuple["Node", ...]

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        for part in self.parts:  # noqa: SIM110 - a generator costs as much as most tests do.
            if not part.holds(value, doc, facts):
                return False
        return True


class AnyOf(_Node, frozen=True):
    parts: tuple["Node", ...]

    def holds(self, value: Json, doc: Json, facts: Facts) -> bool:
        for part in self.parts:  # noqa: SIM110
            if part.holds(value, doc, facts):
                return True
        return False


Leaf: TypeAlias = Test | Member | Missing | Contains | At | Caller | Before | Exists | Named
Node: TypeAlias = Leaf | Not | AllOf | AnyOf
Condition: TypeAlias = bool | Node
Known: TypeAlias = Facts | dict[Exists, bool]
"""`{}` stands for knowing of no related document."""


class Unanswered(Exception):
    """The condition cannot be evaluated until some related documents have been read."""


class _NothingRead:
    def related(self, exists: Exists, doc: Json) -> bool:
        raise Unanswered

    def is_before(self, instant: float) -> bool:
        return now() < instant


NOTHING_READ: Final[Facts] = _NothingRead()


def holds(condition: Condition, doc: Json, known: Known = NOTHING_READ) -> bool:
    """For a bound condition. Raises `Unanswered` for an `exists` that is not `known`."""
    if isinstance(condition, bool):
        return condition
    return condition.holds(doc, doc, NOTHING_READ if isinstance(known, dict) else known)


def holds_quickly(condition: Condition, doc: Json) -> bool | None:
    """For a steady condition. None if that would take a long test."""
    outer = meter.set(Meter(STEPS_A_ROW))
    try:
        return holds(condition, doc)
    except Deferred:
        return None
    finally:
        meter.reset(outer)


def _some_item(test: Condition, items: list[Json], doc: Json, facts: Facts) -> bool:
    if isinstance(test, bool):
        return test and bool(items)
    spend = meter.get().spend
    steps = STEPS_A_TEST if type(test) in (Member, Test) else STEPS_A_TEST * len(nodes(test))
    for item in items:
        spend(steps)
        if test.holds(item, doc, facts):
            return True
    return False


def _deferred(test: Test | Member | Contains, value: Json, doc: Json) -> bool:
    """The outcome of a test that has overdrawn the meter. Raises `Deferred` until it is known."""
    if value is not doc:
        raise Overdrawn  # It is on one item of an array, so the whole `contains` is deferred.
    # The document may be built anew for each evaluation, but not the values in it.
    key = (test, *(id(lookup(doc, path)) for path in sorted(fields_read(test))))
    if known := meter.get().outcomes.get(key):
        return known[0]
    # A test on the clock must tell its `Facts` when it is due to change.
    raise Deferred(key, partial(holds, test, doc) if is_steady(test) else None)


def is_missing(value: Json) -> bool:
    return value is ABSENT or value is None


def suits(function: str, operand: Json) -> bool:
    """Whether a value is of use as the operand of a test."""
    if function == "eq":
        return not is_missing(operand)
    if function == "oneOf":
        return type(operand) is list
    return key_of(operand) is not None if function in COMPARISONS else type(operand) is str


def _passes(value: Json, function: str, operand: Json) -> bool:
    if function in COMPARISONS:
        if type(value) in _SIZED and (steps := steps_to_compare(value)):
            meter.get().spend(steps)
        key, bound = key_of(value), token_of(operand)
        # The first byte of a key is its type: "10" is neither above nor below 5.
        return key is not None and key[0] == bound[0] and COMPARISONS[function](key, bound)
    if function == "eq":
        return same(value, operand)
    if function == "oneOf":
        return any(same(value, item) for item in operand)
    return type(value) is str and text_test(function, operand)(value)


def on_the_clock(value: Json, function: str, operand: Clock) -> Condition | None:
    """When a value compares so with the clock. None if it is no date."""
    if type(value) is not dict or value.get(TYPE) != "TIME":
        return None
    meets = value["epoch_time"] - operand.offset
    before = Before(meets + (_HALF_A_TICK if function in ("gte", "lt") else -_HALF_A_TICK))
    return before if function in ("gt", "gte") else Not(before)


def member(paths: tuple[Path, ...], rows: Iterable[tuple[Json, ...]]) -> Condition:
    distinct = {b"".join(map(token_of, row)): row for row in rows}
    texts = frozenset(v for row in distinct.values() for v in row[:1] if type(v) is str)
    return bool(distinct) and Member(paths, frozenset(distinct), tuple(distinct.values()), texts)


def negate(part: Condition) -> Condition:
    if isinstance(part, bool):
        return not part
    return part.part if isinstance(part, Not) else Not(part)


def all_of(parts: Iterable[Condition]) -> Condition:
    return _join(AllOf, True, parts)


def any_of(parts: Iterable[Condition]) -> Condition:
    return _join(AnyOf, False, parts)


def _join(kind: type[AllOf] | type[AnyOf], neutral: bool, parts: Iterable[Condition]) -> Condition:
    kept: list[Node] = []
    for part in parts:
        if isinstance(part, bool):
            if part is not neutral:
                return part
        elif isinstance(part, kind):
            kept += part.parts
        else:
            kept.append(part)
    return neutral if not kept else kept[0] if len(kept) == 1 else kind(tuple(kept))


def nodes(condition: Condition, *, nested: bool = False) -> list[Condition]:
    """The condition and its parts; with `nested`, those inside `exists` and `caller` too."""
    found = [condition]
    for node in found:
        if isinstance(node, AllOf | AnyOf):
            found += node.parts
        elif isinstance(node, Not):
            found.append(node.part)
        elif isinstance(node, Contains | At):
            found.append(node.item)
        elif nested and isinstance(node, Exists | Caller):
            found.append(node.condition)
        elif nested and isinstance(node, Named):
            found += [body for _, body in node.definitions]
    return found


def operands(condition: Condition, *, nested: bool = False) -> list[Operand]:
    tests = (node for node in nodes(condition, nested=nested) if isinstance(node, Test | At))
    return [test.operand if isinstance(test, Test) else test.key for test in tests]


def outer_paths(exists: Exists) -> set[Path]:
    """The fields of the outer document that decide it."""
    return {each.path for each in operands(exists.condition) if isinstance(each, Outer)}


def fields_read(condition: Condition) -> set[Path]:
    """The fields of a document that decide whether the condition holds for it."""
    match condition:
        case Test(path) | Missing(path) | Contains(path) | At(path):
            return {path, *(each.path for each in operands(condition) if isinstance(each, Field))}
        case Member(paths):
            return set(paths)
        case Exists():
            return outer_paths(condition)
        case Named(_, definitions):
            return {path for _, body in definitions for path in fields_read(body)}
        case Not(part):
            return fields_read(part)
        case AllOf(parts) | AnyOf(parts):
            return {path for part in parts for path in fields_read(part)}
    return set()


def is_steady(condition: Condition) -> bool:
    """Whether the document alone decides it, without related documents or the clock."""
    for node in nodes(condition):
        if type(node) in (Exists, Before, Named):
            return False
        if type(node) is Test and type(node.operand) is Clock:
            return False
    return True
