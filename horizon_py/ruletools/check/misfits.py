"""Which mentions of a field, a value or a collection cannot occur, and what was probably meant."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from horizon_py.errors import quote
from horizon_py.query.values import VERSION
from horizon_py.rules.model.conditions import COMPARISONS, Constant, Test, holds
from horizon_py.rules.model.expressions import did_you_mean
from horizon_py.rules.model.masks import NONE, Mask, only, union
from horizon_py.rules.model.patterns import Either, Fields, Literal, Pattern, Typed, options_of
from horizon_py.rules.model.principal import Principal
from horizon_py.rules.model.text_tests import TEXT_TESTS
from horizon_py.ruletools.check.mentions import (
    CollectionName,
    Indexed,
    Mention,
    Operand,
    SelfComparison,
    Summed,
    Tested,
)
from horizon_py.ruletools.check.shapes import (
    FieldOf,
    Into,
    Shapes,
    items_of,
    kind_of,
    without_arrays,
)
from horizon_py.ruletools.printing import path_text, value_text

_NOBODY = Principal(None)
_LONGEST_PATTERN = 120


class Misfit(NamedTuple):
    kind: str
    message: str


def misfits(mention: Mention, shapes: Shapes) -> Iterator[Misfit]:
    match mention:
        case CollectionName(name) if name not in shapes.collections:
            hint = did_you_mean(name, shapes.collections)
            yield Misfit("unknown-collection", f"there is no collection {quote(name)}; {hint}")
        case FieldOf() if not mention.options():
            yield _lacking(mention)
        case Indexed():
            yield from _of_an_index(mention)
        case Tested():
            yield from _of_a_test(mention)
        case SelfComparison(field):
            yield Misfit(
                "self-comparison",
                f"{field} is compared with itself; for the document outside an exists() write "
                "outer(), and for the stored one old()",
            )
        case Summed(shape, rule, function):
            if not _shows_a_number(shape.pattern, union(rule.fields, only(rule.named_fields))):
                text = f"{function}() needs a number, and the rule shows none of {shape.title}"
                yield Misfit("wrong-type", text)


# Fields


def _lacking(field: FieldOf) -> Misfit:
    """For a field that no document has. It names the first step that leads nowhere."""
    while len(field.route) > 1 and not field.parent.options():
        field = field.parent
    parent, step = field.parent, field.route[-1]
    holders = without_arrays(parent.options()) if field.through_arrays else parent.options()
    if step is Into.ITEM:
        return Misfit("wrong-type", f"{_described(parent)}, so it has no items")
    if step is Into.KEY:
        return Misfit("wrong-type", f"{_described(parent)}, so it has no keys for at()")
    lacks = f"{field.shape.title} has no field {field}"
    names = [name for each in holders if isinstance(each, Fields) for name in each.fields]
    if names := [name for name in names if name != VERSION]:
        above = [name for name in parent.route if isinstance(name, str)]
        known = [".".join(path_text((part,)) for part in (*above, name)) for name in names]
        hint = did_you_mean(".".join([*above, step]), known)
    elif any(kind_of(each) == "array" for each in holders):
        hint = f"{parent} is an array, where a path stops; a condition goes on with contains()"
    else:
        hint = f"{parent} is {_pattern_text(parent.options())}"
    return Misfit("unknown-field", f"{lacks}; {hint}")


def _of_an_index(mention: Indexed) -> Iterator[Misfit]:
    field, index = mention
    if options := field.options():
        if all(kind_of(option) == "object" for option in options):
            yield Misfit("wrong-type", f"{_described(field)}, and no index holds an object")
        return
    # The short form "created_at" is an index on the two fields `created` and `at`.
    names = [path[0] for path in index]
    for start in range(len(names)):
        for end in range(start + 2, len(names) + 1):
            joined = FieldOf(field.shape, ("_".join(names[start:end]),))
            if field.route[0] in names[start:end] and joined.options():
                escaped = "\\_".join(names[start:end])
                hint = f"for the one field {joined}, write {quote(escaped)}"
                yield Misfit("unknown-field", f"{field.shape.title} has no field {field}; {hint}")
                return
    yield _lacking(field)


def _shows_a_number(pattern: Pattern, shown: Mask) -> bool:
    for option in without_arrays(options_of(pattern)) if shown != NONE else ():
        if isinstance(option, Fields):
            named = option.fields.keys() - {"id", VERSION}
            if any(_shows_a_number(option.fields[name], shown.child(name)) for name in named):
                return True
            others = {name for name, _ in shown.listed} - option.fields.keys()
            if option.open and (shown.rest or others):
                return True
        elif kind_of(option) in (None, "number"):
            return True
    return False


# Tests


def _of_a_test(test: Tested) -> Iterator[Misfit]:
    field, function, operand = test
    fields = [field, operand] if isinstance(operand, FieldOf) else [field]
    if lacking := [_lacking(each) for each in fields if not each.options()]:
        yield from lacking
        return
    others = operand.options() if isinstance(operand, FieldOf) else [operand]
    if function == "oneOf":
        function, others = "eq", items_of(others)
        if isinstance(operand, FieldOf) and not others:
            yield Misfit("wrong-type", f"oneOf() takes a list, and {_described(operand)}")
            return
    if not any(_can_pass(own, function, other) for own in field.options() for other in others):
        yield Misfit("wrong-type", _never_passes(test))


def _can_pass(own: Pattern, function: str, other: Pattern) -> bool:
    """Whether a value that matches `own` can pass the test against one that matches `other`."""
    kind, other_kind = kind_of(own), kind_of(other)
    if function in TEXT_TESTS and not {kind, other_kind} <= {None, "string"}:
        return False
    # Null and '' are tested for as a precaution, also where the shape rules them out.
    if kind is None or other_kind in (None, "null"):
        return True
    if kind != other_kind:
        return False
    if kind in ("array", "object") or function == "bound":
        return True
    if function == "eq":
        value, pattern = (other, own) if isinstance(other, Literal) else (own, other)
        if not isinstance(value, Literal) or (value.value == "" and isinstance(pattern, Typed)):
            return True
        return pattern.difference(value.value, _NOBODY) is None
    if not isinstance(other, Literal):
        return True
    if isinstance(own, Literal):
        return holds(Test((), function, Constant.of(other.value)), own.value)
    if isinstance(own, Typed) and kind == "number":
        farthest = own.high if function in ("gt", "gte") else own.low
        return bool(COMPARISONS[function](farthest, other.value))
    return True


def _never_passes(test: Tested) -> str:
    field, function, operand = test
    if isinstance(operand, FieldOf):
        other = f"{operand} is {_pattern_text(operand.options())} in {operand.shape.title}"
        meant = _meant(field.options(), function, operand)
        return f"{_described(field)}, and {other}, so the two never match{meant}"
    text = value_text(operand.value) if isinstance(operand, Literal) else str(operand)
    if function == "eq":
        outcome = f"it is never {text}"
    elif function == "bound":
        outcome = f"{text} is no bound for it"
    else:
        outcome = f"{function}({text}) never holds for it"
    return f"{_described(field)}, so {outcome}{_meant(field.options(), function, operand)}"


def _meant(options: list[Pattern], function: str, operand: Operand) -> str:
    """The end of a message, where there is a likely cause."""
    kinds = {kind_of(option) for option in options}
    if kinds == {"array"} and function != "bound":
        return "; a condition tests its items with contains()"
    if not isinstance(operand, Literal) or type(operand.value) is not str:
        return ""
    if "date" in kinds:
        return f"; a date is written new Date({value_text(operand.value)})"
    listed = [value_text(option.value) for option in options if isinstance(option, Literal)]
    hint = did_you_mean(value_text(operand.value), listed) if function == "eq" else ""
    # Failing a near one, it would list them all, which the message has done already.
    return f"; {hint}" if hint.endswith("?") else ""


def _described(field: FieldOf) -> str:
    return f"{field} is {_pattern_text(field.options())} in {field.shape.title}"


def _pattern_text(options: Iterable[Pattern]) -> str:
    distinct = tuple({str(option): option for option in options}.values())
    text = str(distinct[0] if len(distinct) == 1 else Either(distinct))
    return text if len(text) <= _LONGEST_PATTERN else f"{text[:_LONGEST_PATTERN]}…"
