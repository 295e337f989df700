"""From the text of `where`, `check` and the named conditions to a condition."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from horizon_py.errors import quote
from horizon_py.query.values import Json, Path, is_object
from horizon_py.rules.compile.template_syntax import collection_name
from horizon_py.rules.model.binding import expand, fill
from horizon_py.rules.model.conditions import (
    COMPARISONS,
    At,
    Caller,
    Clock,
    Condition,
    Constant,
    Contains,
    Exists,
    Field,
    Missing,
    Named,
    Old,
    Operand,
    Outer,
    Test,
    all_of,
    any_of,
    member,
    negate,
    nodes,
    operands,
)
from horizon_py.rules.model.expressions import (
    CHAIN,
    Call,
    RuleError,
    calls_in,
    did_you_mean,
    dotted_path,
)
from horizon_py.rules.model.plain_text import evaluate_plain
from horizon_py.rules.model.principal import Attribute
from horizon_py.rules.model.text_tests import TEXT_TESTS, text_test

_TAKES = {"oneOf": "a list", **dict.fromkeys(TEXT_TESTS, "a string")}
_TAKES |= dict.fromkeys(COMPARISONS, "a number, string or date")
_VALUES = ("userId", "user", "claim", "login", "outer", "old", "field", "now")
_OF_ITS_OWN = "{0}() is a condition of its own; combine it, as in and({{...}}, {0}(...))"
_INSTEAD = {
    "anyObject": "anyObject() is for templates; in a condition, an object ignores other fields",
    "anyArray": "anyArray() is for templates; in a condition, use contains()",
    **{name: _OF_ITS_OWN.format(name) for name in ("exists", "is", "caller")},
    CHAIN: "a query cannot be a value; use exists('collection', {field: outer('id')})",
}
_OUR_SPELLING = {
    "and": "and(a, b)",
    "or": "or(a, b)",
    "not": "not(a)",
    "nor": "not(or(a, b))",
    "eq": "{a: value}",
    "ne neq": "{a: ne(value)}",
    **{name: f"{{a: {name}(value)}}" for name in (*COMPARISONS, "like", "ilike")},
    **{f"n{name}": f"{{a: not({name}(text))}}" for name in ("like", "ilike")},
    "in": "{a: oneOf([x, y])}",
    "nin": "{a: not(oneOf([x, y]))}",
    "regex iregex similar options": "{a: matches('^x')}",
    "nregex niregex nsimilar": "{a: not(matches('^x'))}",
    "exists": "{a: any()}, or exists('collection', {...})",
    "is_null": "{a: missing()}",
    "contains all elemMatch": "{a: contains(x)}",
    "contained_in": "{a: not(contains(not(oneOf([x, y]))))}",
    "has_key has_keys_any has_keys_all": "{a: {key: any()}}",
    "ceq": "{a: field('b')}",
    "cne cneq": "{a: ne(field('b'))}",
    **{f"c{name}": f"{{a: {name}(field('b'))}}" for name in COMPARISONS},
}
_FOREIGN = {name: ours for names, ours in _OUR_SPELLING.items() for name in names.split()}
"""Hasura's and MongoDB's operators, which would be read as fields that no document has."""
_NO_COUNTERPART = re.compile(
    r"\$(size|type|mod|expr|where|text|jsonSchema|bits(All|Any)(Set|Clear)|geo(Within|Intersects)"
    r"|near(Sphere)?)|_(cast|st_\w+|(ancestor|descendant|matches)(_any)?|matches_fulltext"
    r"|jsonb_path_(exists|match))"
)
_MOST_USES = 2000
_NONE: Mapping[str, Json] = MappingProxyType({})


def compile_condition(
    source: str, named: Mapping[str, Json] = _NONE, *, key: str = "where"
) -> Condition:
    """`named` holds the text of each named condition, and `key` is the rule's key."""
    return _Compiler(named, key).condition(evaluate_plain(source), _Place())


def compile_evaluated(value: Json) -> Condition:
    """For a filter, which is already plain data with calls in it."""
    return _Compiler(_NONE, "filter").condition(value, _Place())


def check_named(name: str, named: Mapping[str, Json]) -> None:
    """Raises `RuleError` if the named condition could stand nowhere."""
    _Compiler(named, "check").condition(Call("is", [name]), _Place(inside=True))


class _Place(NamedTuple):
    """Where in a condition the compiler is."""

    inside: bool = False
    """Within an `exists`, so that there is an outer document."""
    negated: bool = False
    loop: frozenset[str] = frozenset()
    """The names of the recursion that is being defined."""
    opened: tuple[str, ...] = ()
    """Those of them that have been entered, while no `exists` has."""


class _Compiler:
    def __init__(self, named: Mapping[str, Json], key: str) -> None:
        self._named = named
        self._key = key
        self._uses = 0

    def condition(self, value: Json, place: _Place) -> Condition:
        """A condition on a whole document."""
        if isinstance(value, bool):
            return value
        if is_object(value):
            return self._field(value, (), place) if value else True
        name = value.name if isinstance(value, Call) else None
        if name in ("and", "or", "not"):
            inner = place._replace(negated=place.negated or name == "not")
            return self._combine(value, [self.condition(part, inner) for part in value.args])
        if name == "exists":
            return self._exists(value, place)
        if name == "is":
            return self._is(self._name(value), place)
        if name == "caller":
            return _caller(self.condition(value.only("a condition on the user"), place))
        raise RuleError(
            "a condition is an object such as {owner: userId()}, "
            "or and(), or(), not(), exists(), is() or caller()"
        )

    def _exists(self, call: Call, place: _Place) -> Condition:
        if len(call.args) != 2:
            raise RuleError("exists() takes a collection's name and a condition")
        inner = self.condition(call.args[1], place._replace(inside=True))
        recurs = not place.loop.isdisjoint(self._names_in(call))
        return Exists(collection_name(call.args[0]), inner, min(place.loop) if recurs else None)

    def _is(self, name: str, place: _Place) -> Condition:
        self._uses += 1
        if self._uses > _MOST_USES:
            raise RuleError(f"written out, this would use more than {_MOST_USES} named conditions")
        if name in place.loop:
            if place.negated:
                raise RuleError(f"is({name!r}) recurs under not(), which has no single meaning")
            if place.inside:
                return Named(name)
            if name in place.opened:
                raise RuleError(f"is({name!r}) recurs without an exists(), and would never end")
            return self.condition(self._value(name), place._replace(opened=(*place.opened, name)))
        loop = frozenset(other for other in self._reach(name) if name in self._reach(other))
        if not loop:
            return self.condition(self._value(name), place)
        bodies = tuple((each, self._is(each, _Place(loop=loop))) for each in sorted(loop))
        return expand(Named(name, bodies))

    def _name(self, call: Call) -> str:
        name = call.only("the name of a condition")
        if type(name) is not str or name not in self._named:
            hint = did_you_mean(str(name), self._named) if self._named else "add it to [conditions]"
            raise RuleError(f"there is no condition {quote(name)}; {hint}")
        return name

    def _value(self, name: str) -> Json:
        if type(source := self._named[name]) is not str:
            raise RuleError(f"the condition {quote(name)} must be a string")
        try:
            return evaluate_plain(source)
        except RuleError as error:
            raise RuleError(f"in the condition {quote(name)}: {error}") from None

    def _names_in(self, value: Json) -> set[str]:
        return {self._name(call) for call in calls_in(value) if call.name == "is"}

    def _reach(self, name: str) -> set[str]:
        """The conditions that this one uses, directly or not."""
        reached: set[str] = set()
        pending = [name]
        while pending:
            new = self._names_in(self._value(pending.pop())) - reached
            reached |= new
            pending += new
        return reached

    def _field(self, value: Json, path: Path, place: _Place) -> Condition:
        """The condition that the field at `path` matches `value`."""
        if is_object(value) and value:
            return all_of(
                [self._field(inner, path + _path(name), place) for name, inner in value.items()]
            )
        if not isinstance(value, Call) or value.name in _VALUES:
            return self._test(path, "eq", value, place)
        name = value.name
        if name in ("and", "or", "not"):
            return self._combine(value, [self._field(part, path, place) for part in value.args])
        if name == "missing" or (name == "any" and not value.args):
            value.none()
            return Missing(path) if name == "missing" else negate(Missing(path))
        if name == "any":
            return any_of([self._field(option, path, place) for option in value.args])
        if name == "ne":
            other = value.only("a value")
            return negate(Missing(path) if other is None else self._test(path, "eq", other, place))
        if name == "contains":
            return Contains(path, self._field(value.only("what an item must match"), (), place))
        if name == "at":
            return self._at(value, path, place)
        if name not in _TAKES:
            raise RuleError(_INSTEAD.get(name, f"{name}() does not work in a condition"))
        operand = value.only(_TAKES[name])
        if name == "oneOf" and type(operand) is list and calls_in(operand):
            return any_of([self._test(path, "eq", item, place) for item in operand])
        return self._test(path, name, operand, place)

    def _at(self, call: Call, path: Path, place: _Place) -> Condition:
        if len(call.args) == 2:
            key, test = call.args
            if type(key) is str:
                return self._field(test, (*path, key), place)
            if isinstance(key, Call) and (attribute := Attribute.of(key)):
                return At(path, attribute, self._field(test, (), place))
        raise RuleError("at() takes a key and a test, as in {roles: at(userId(), 'editor')}")

    def _test(self, path: Path, function: str, operand: Json, place: _Place) -> Condition:
        if isinstance(operand, Call) and (reference := self._operand(operand, function, place)):
            return Test(path, function, reference)
        if calls := calls_in(operand):
            fallback = f"{calls[0].name}() cannot stand here; give a plain value or userId()"
            raise RuleError(_INSTEAD.get(calls[0].name, fallback))
        if function == "eq":
            _refuse_operators_in(operand)
            return member((path,), [(operand,)])
        if function == "matches" and type(operand) is str:
            try:
                text_test(function, operand)
            except ValueError as error:
                raise RuleError(f"matches() takes RE2's syntax: {quote(str(error))}") from None
        filled = fill(Test(path, function, Constant.of(operand)), operand)
        if filled is None:
            raise RuleError(f"{function}() takes {_TAKES[function]}")
        return filled

    def _operand(self, call: Call, function: str, place: _Place) -> Operand | None:
        if call.name == "now":
            if function not in COMPARISONS:
                raise RuleError("now() works in comparisons, as in {due: lte(now())}")
            if len(call.args) > 1 or any(type(arg) not in (int, float) for arg in call.args):
                raise RuleError("now() takes nothing, or an offset in seconds such as -3600")
            return Clock(*call.args)
        if call.name == "outer":
            if not place.inside:
                raise RuleError("outer() works only inside exists()")
            return Outer(call.path())
        if call.name == "old":
            if self._key != "check":
                raise RuleError("old() works only in `check`; `where` is about that very document")
            return Old(call.path())
        if call.name == "field":
            if function in TEXT_TESTS:
                raise RuleError(f"{function}() takes no field() as its pattern")
            return Field(call.path())
        return Attribute.of(call)

    def _combine(self, call: Call, parts: list[Condition]) -> Condition:
        if call.name == "not":
            call.only("a condition")
            return negate(parts[0])
        # A program builds a filter from a list, which may be empty. In a rule that is a slip.
        if not parts and self._key != "filter":
            raise RuleError(f"{call.name}() takes at least one condition")
        return all_of(parts) if call.name == "and" else any_of(parts)


def _caller(inner: Condition) -> Condition:
    parts = nodes(inner, nested=True)
    in_arrays = [each for part in parts if type(part) is Contains for each in operands(part)]
    if any(type(part) in (Exists, Named, Caller) for part in parts) or any(
        type(operand) in (Outer, Old) for operand in operands(inner)
    ):
        raise RuleError("caller() is about the user alone: no exists(), outer() or old() is in it")
    if any(type(operand) is Clock for operand in in_arrays):
        raise RuleError("inside caller(), now() does not work within contains()")
    return inner if isinstance(inner, bool) else Caller(inner)


def _path(name: str) -> Path:
    path = dotted_path(name, "a condition")
    for part in path:
        ours = (
            _FOREIGN.get(part[1:]) if part[0] in "$_" and part not in ("_all", "_options") else ""
        )
        if ours or _NO_COUNTERPART.fullmatch(part):
            hint = f"write {ours}" if ours else "write calls, as in {a: gt(5)}, or use a validator"
            raise RuleError(f"`{part}` is no operator here; {hint}")
    return path


def _refuse_operators_in(value: Json) -> None:
    """An operator inside `ne(...)` or a list would be compared as a literal, and match nothing."""
    if is_object(value):
        for name in value:
            if name[:1] in ("$", "_") and "." not in name:
                _path(name)
        value = list(value.values())
    for item in value if type(value) is list else ():
        _refuse_operators_in(item)
