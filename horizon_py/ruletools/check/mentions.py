"""The one walk over every place where a schema names a field or a collection.

`hide = ["salary"]` mentions a field. `{embargo: gt(now())}` mentions one too, and tests it against
a date. The walk only finds mentions, and `misfits` says which of them cannot occur. A new key of a
rule joins by a line in `RULE_KEYS`, and one of a collection by a line in `COLLECTION_KEYS`.
"""

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Final, NamedTuple, TypeAlias

from horizon_py.query.indexes import EACH, Index
from horizon_py.query.values import ID, Json, Path
from horizon_py.rules.compile.condition_syntax import compile_condition, compile_evaluated
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.model import conditions as c
from horizon_py.rules.model.binding import expand
from horizon_py.rules.model.constraints import Constraints
from horizon_py.rules.model.expressions import RuleError, calls_in, dotted_path
from horizon_py.rules.model.filter_patterns import Filter
from horizon_py.rules.model.patterns import (
    Anything,
    ArrayOf,
    Fields,
    Items,
    Literal,
    OwnValue,
    Pattern,
    Typed,
    options_of,
)
from horizon_py.rules.model.principal import Attribute
from horizon_py.rules.model.templates import ReadTemplate
from horizon_py.ruletools.check.shapes import TEXT, FieldOf, Into, Shape, Shapes
from horizon_py.ruletools.printing import value_text
from horizon_py.store.base import USERS

Operand: TypeAlias = Pattern | FieldOf
"""What a field is tested against: some values, or another field."""


class Tested(NamedTuple):
    """A field against an operand, by `eq`, `oneOf`, a comparison, a test on text, or `bound`."""

    field: FieldOf
    function: str
    operand: Operand


class Indexed(NamedTuple):
    """One field of an index."""

    field: FieldOf
    paths: Index


class Summed(NamedTuple):
    """A rule allows `sum` or `avg`, of whichever field it shows."""

    shape: Shape
    rule: Rule
    function: str


class SelfComparison(NamedTuple):
    """`{room: field('room')}`."""

    field: FieldOf


class CollectionName(NamedTuple):
    name: str


Mention: TypeAlias = FieldOf | Tested | Indexed | Summed | SelfComparison | CollectionName


@dataclass(frozen=True, slots=True)
class Scope:
    """Which documents the paths in a pattern or a condition are about."""

    shapes: Shapes
    document: Shape
    """That of a plain path, and of `field()`."""
    outer: Shape
    old: Shape
    in_template: bool = False
    """In the sample of a template's filter, `userId()` also stands for each placeholder."""
    entered: set[tuple[c.Exists, Shape]] = field(default_factory=set)
    """Each `exists` so far with its outer document, so that a recursion ends."""

    @classmethod
    def of(cls, shapes: Shapes, document: Shape) -> "Scope":
        return cls(shapes, document, shapes.unknown, document)

    @property
    def root(self) -> FieldOf:
        return FieldOf(self.document)


# Conditions


def _in_condition(condition: c.Condition, here: FieldOf, scope: Scope) -> Iterator[Mention]:
    """`here` is what its paths start from: the document, or an item within `contains()`."""
    match expand(condition) if isinstance(condition, c.Named) else condition:
        case c.AllOf(parts) | c.AnyOf(parts):
            for part in parts:
                yield from _in_condition(part, here, scope)
        case c.Not(part):
            yield from _in_condition(part, here, scope)
        case c.Missing(path):
            yield here.then(*path)
        case c.Member(paths, _, rows):
            for row in rows:
                for path, value in zip(paths, row, strict=True):
                    yield Tested(here.then(*path), "eq", _literal(value))
        case c.Test(path, _, c.Field(other)) if here.route + path == other:
            yield here.then(*path)
            yield SelfComparison(here.then(*path))
        case c.Test(path, function, operand):
            yield Tested(here.then(*path), function, _operand(operand, scope))
        case c.Contains(path, item):
            yield here.then(*path, Into.ITEM)
            yield from _in_condition(item, here.then(*path, Into.ITEM), scope)
        case c.At(path, key, item):
            yield from _in_attribute(key, scope)
            yield here.then(*path, Into.KEY)
            yield from _in_condition(item, here.then(*path, Into.KEY), scope)
        case c.Caller(inner):
            within = replace(scope, document=scope.shapes.context)
            yield from _in_condition(inner, within.root, within)
        case c.Exists() as exists if (exists, scope.document) not in scope.entered:
            scope.entered.add((exists, scope.document))
            related = scope.shapes.of([exists.collection])
            within = replace(scope, document=related, outer=scope.document)
            yield CollectionName(exists.collection)
            yield from _in_condition(exists.condition, within.root, within)


def _operand(operand: c.Operand, scope: Scope) -> Operand:
    if isinstance(operand, c.Constant):
        return _literal(operand.value)
    if isinstance(operand, c.Clock):
        return Typed("date")
    if isinstance(operand, Attribute):
        return _attribute(operand, scope)
    holders = {c.Outer: scope.outer, c.Old: scope.old, c.Field: scope.document}
    return FieldOf(holders[type(operand)], operand.path)


def _attribute(attribute: Attribute, scope: Scope) -> Operand:
    if attribute.function == "claim" or (attribute.function == "userId" and scope.in_template):
        return Anything()
    return TEXT if attribute.function == "login" else FieldOf(scope.shapes.user, attribute.path)


def _in_attribute(attribute: Attribute, scope: Scope) -> Iterator[Mention]:
    if isinstance(found := _attribute(attribute, scope), FieldOf):
        yield found


def _literal(value: Json) -> Literal:
    return Literal(value, value_text(value))


def in_named_condition(name: str, named: Mapping[str, Json], shapes: Shapes) -> Iterator[Mention]:
    """What it says of related documents and of the user. Its own document is each rule's."""
    try:
        # Only within an `exists`, and in a `check`, may a condition use all that it might.
        text = f"exists('{USERS}', is({json.dumps(name)}))"
        wrapper = compile_condition(text, named, key="check")
    except RuleError:
        return  # Another program stored it. Each rule that uses it is reported as it is loaded.
    if isinstance(wrapper, c.Exists):
        scope = Scope.of(shapes, shapes.unknown)
        yield from _in_condition(wrapper.condition, scope.root, scope)


# Templates


def _in_pattern(
    pattern: Pattern, here: FieldOf, scope: Scope, function: str = "eq"
) -> Iterator[Mention]:
    for option in options_of(pattern):
        if isinstance(option, OwnValue):
            yield Tested(here, function, _attribute(option.attribute, scope))
        elif isinstance(option, Fields) and option.fields:
            for name, inner in option.fields.items():
                yield from _in_pattern(inner, here.then(name), scope, function)
        elif isinstance(option, ArrayOf | Items) and function == "eq":
            yield Tested(here, function, option)
            for item in option.items if isinstance(option, Items) else [option.item]:
                yield from _in_pattern(item, here.then(Into.ITEM), scope)
        else:
            yield Tested(here, function, option)


def _in_read(read: ReadTemplate, scope: Scope) -> Iterator[Mention]:
    for step, pattern in read.steps.items():
        arguments = pattern.items if isinstance(pattern, Items) else (pattern,)
        if isinstance(pattern, Filter):
            sample = compile_evaluated(pattern.sample)
            yield from _in_condition(sample, scope.root, replace(scope, in_template=True))
        elif step in ("find", "find_all", "after"):
            for clause in arguments:
                yield from _in_pattern(clause, scope.root, scope)
        elif step in ("above", "below"):
            yield from _in_pattern(arguments[0], scope.root, scope, "bound")
        elif step == "order":
            for path in sorted(ReadTemplate({step: pattern}).named_fields()):
                yield scope.root.then(*path)


def _in_template(rule: Rule, scope: Scope) -> Iterator[Mention]:
    template = rule.template
    if template.collection:
        yield CollectionName(template.collection)
    if template.read:
        yield from _in_read(template.read, scope)
    if template.write:
        yield from _in_pattern(template.write.document, scope.root, scope)
    if template.call:
        yield from _in_pattern(template.call.args, FieldOf(scope.shapes.unknown), scope)


# Rules


def _in_mask(names: list[Json], scope: Scope) -> Iterator[Mention]:
    for name in names:
        yield FieldOf(scope.document, dotted_path(name, "a list of fields"), through_arrays=True)


def _in_presets(rule: Rule, scope: Scope) -> Iterator[Mention]:
    for path, value in rule.presets.values.items():
        yield scope.root.then(*path)
        for call in calls_in(value):
            if (attribute := Attribute.of(call)) and call is value:
                yield Tested(scope.root.then(*path), "eq", _attribute(attribute, scope))
            elif attribute:
                yield from _in_attribute(attribute, scope)


def _in_aggregate(rule: Rule, scope: Scope) -> Iterator[Mention]:
    listed = rule.aggregate if isinstance(rule.spec["aggregate"], list) else ()
    yield from (Summed(scope.document, rule, name) for name in ("sum", "avg") if name in listed)


RULE_KEYS: Final[dict[str, Callable[[Rule, Scope], Iterator[Mention]]]] = {
    "template": _in_template,
    "where": lambda rule, scope: _in_condition(rule.where, scope.root, scope),
    "check": lambda rule, scope: _in_condition(rule.check, scope.root, scope),
    "fields": lambda rule, scope: _in_mask(rule.spec["fields"], scope),
    "hide": lambda rule, scope: _in_mask(rule.spec["hide"], scope),
    "set": _in_presets,
    "aggregate": _in_aggregate,
}
_SHARED_BY_CHOICES = ("fields", "hide", "aggregate")
"""One list serves all of `collection(any('a', 'b'))`, so a field of either is in place there."""


def in_rule(rule: Rule, choices: Sequence[Rule], shapes: Shapes) -> Iterator[tuple[str, Mention]]:
    """Each mention with its key. `choices` are all the rules that were compiled from its table."""
    template = rule.template
    if template.call and template.only_calls:
        own = shared = Shape("the call's pattern", template.call.args)
    else:
        own = shapes.of([template.collection])
        shared = shapes.of(choice.template.collection for choice in choices)
    for key, walk in RULE_KEYS.items():
        if key in rule.spec:
            scope = Scope.of(shapes, shared if key in _SHARED_BY_CHOICES else own)
            yield from ((key, mention) for mention in walk(rule, scope))


# Collections


class Declared(NamedTuple):
    """One collection's table."""

    root: FieldOf
    indexes: Collection[Index]
    constraints: Constraints
    shapes: Shapes


def _in_indexes(indexes: Collection[Index], root: FieldOf) -> Iterator[Mention]:
    for index in sorted(indexes):
        yield from (Indexed(_indexed(root, path), index) for path in index)


def _in_references(table: Declared) -> Iterator[Mention]:
    for reference in table.constraints.references:
        target = FieldOf(table.shapes.of([reference.to]), ID)
        yield CollectionName(reference.to)
        yield Tested(_indexed(table.root, reference.indexed), "eq", target)


def _indexed(root: FieldOf, path: Path) -> FieldOf:
    return root.then(*(Into.ITEM if name == EACH else name for name in path))


COLLECTION_KEYS: Final[dict[str, Callable[[Declared], Iterator[Mention]]]] = {
    "indexes": lambda table: _in_indexes({*table.indexes} - table.constraints.indexes, table.root),
    "unique": lambda table: _in_indexes(table.constraints.unique, table.root),
    "references": _in_references,
}


def in_collection(
    name: str, indexes: Collection[Index], constraints: Constraints, shapes: Shapes
) -> Iterator[tuple[str, Mention]]:
    table = Declared(FieldOf(shapes.of([name])), indexes, constraints, shapes)
    for key, walk in COLLECTION_KEYS.items():
        yield from ((key, mention) for mention in walk(table))


def in_hook(
    collection: str, fills: Collection[Path], shapes: Shapes
) -> Iterator[tuple[str | None, Mention]]:
    yield None, CollectionName(collection)
    yield from (("fills", FieldOf(shapes.of([collection]), path)) for path in sorted(fills))
