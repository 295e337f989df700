"""Filling the values of the user, the stored document and the outer document into a condition.

A test on a value that is lacking has no truth of its own. It counts as whichever answer is worse
for the user: false where it would allow, and true under `not` or where it would deny.
"""

from collections.abc import Callable

import msgspec
from msgspec.structs import replace

from horizon_py.query.keys import key_of
from horizon_py.query.values import ABSENT, Doc, Json, Path, lookup
from horizon_py.rules.model.conditions import (
    COMPARISONS,
    AllOf,
    AnyOf,
    At,
    Caller,
    Clock,
    Condition,
    Constant,
    Contains,
    Exists,
    Field,
    Leaf,
    Member,
    Missing,
    Named,
    Not,
    Old,
    Outer,
    Test,
    all_of,
    any_of,
    is_missing,
    is_steady,
    member,
    negate,
    nodes,
    on_the_clock,
    operands,
    suits,
)
from horizon_py.rules.model.conditions import Unanswered as Unanswered
from horizon_py.rules.model.conditions import holds as holds
from horizon_py.rules.model.principal import Attribute, Principal
from horizon_py.rules.model.text_tests import MOST_SIZE, TEXT_TESTS, compiled_size, text_test


def substitute(
    condition: Condition, leaf: Callable[[Leaf, bool], Condition], allowing: bool = True
) -> Condition:
    """Replace all that `and`, `or` and `not` combine. `leaf` learns whether holding would allow."""
    if isinstance(condition, bool):
        return condition
    if isinstance(condition, AllOf):
        return all_of([substitute(part, leaf, allowing) for part in condition.parts])
    if isinstance(condition, AnyOf):
        return any_of([substitute(part, leaf, allowing) for part in condition.parts])
    if isinstance(condition, Not):
        return negate(substitute(condition.part, leaf, not allowing))
    return leaf(condition, allowing)


def rewrite(
    condition: Condition, leaf: Callable[[Test | Exists, bool], Condition], allowing: bool = True
) -> Condition:
    """Replace each `Test` and `Exists`, inside `contains` too."""

    def each(node: Leaf, allowing: bool) -> Condition:
        if isinstance(node, Test | Exists):
            return leaf(node, allowing)
        return _in_items(node, each, allowing) if isinstance(node, Contains) else node

    return substitute(condition, each, allowing)


def _in_items(node: Contains, leaf: Callable[[Leaf, bool], Condition], allowing: bool) -> Condition:
    item = substitute(node.item, leaf, allowing)
    # A lacking value must decide the whole test, even for an array with no items.
    if item is False or (item is True and not allowing and substitute(node.item, leaf) is not True):
        return item
    others = () if allowing else operands(item)
    unless = tuple(other.path for other in others if isinstance(other, Field) and other.lacking)
    return Contains(node.path, item, node.unless or unless)


def fill(test: Test, value: Json) -> Condition | None:
    """The test with this value as its operand, or None if the value is of no use to it."""
    if not suits(test.function, value):
        return None
    if test.function == "eq":
        return member((test.path,), [(value,)])
    if test.function == "oneOf":
        return member((test.path,), [(item,) for item in value])
    # Unlike one in a rule's text, a pattern out of a document is not the operator's own.
    is_foreign = test.function in TEXT_TESTS and not isinstance(test.operand, Constant)
    if is_foreign and compiled_size(test.function, value) > MOST_SIZE:
        return None
    if test.function == "matches":
        try:
            text_test(test.function, value)
        except ValueError:
            return None
    return Test(test.path, test.function, Constant.of(value))


def bind_user(condition: Condition, principal: Principal, *, allowing: bool = True) -> Condition:
    def filled(node: Leaf, allowing: bool) -> Condition | None:
        if isinstance(node, Test):
            if isinstance(node.operand, Attribute):
                return fill(node, node.operand.value(principal))
            if isinstance(node.operand, Field):
                return replace(node, operand=Field(node.operand.path, not allowing))
        elif isinstance(node, At):
            key = node.key.value(principal)
            return under((*node.path, key), node.item) if type(key) is str else None
        elif isinstance(node, Caller):
            inner = bind_user(node.condition, principal, allowing=allowing)
            context = msgspec.json.decode(principal.context)
            return substitute(inner, lambda part, ok: _on_caller(part, context, ok), allowing)
        return node

    return _bind(condition, filled, allowing)


def bind_old(condition: Condition, before: Doc | None, *, allowing: bool = True) -> Condition:
    """For a condition that is bound to its user. A new document has no field for `old()`."""

    def filled(node: Leaf, allowing: bool) -> Condition | None:
        if isinstance(node, Test) and isinstance(node.operand, Old):
            return fill(node, lookup(before, node.operand.path))
        return node

    return _bind(condition, filled, allowing)


def uses_old(condition: Condition) -> bool:
    return any(isinstance(operand, Old) for operand in operands(condition, nested=True))


def _bind(
    condition: Condition, filled: Callable[[Leaf, bool], Condition | None], allowing: bool
) -> Condition:
    """`filled` gives None for a test whose value is lacking."""

    def leaf(node: Leaf, allowing: bool) -> Condition:
        if isinstance(node, Contains):
            return _in_items(node, leaf, allowing)
        if isinstance(node, Named):
            bodies = ((name, substitute(body, leaf, allowing)) for name, body in node.definitions)
            return Named(node.name, tuple(bodies))
        if isinstance(node, Exists):
            tests = () if allowing else nodes(node, nested=True)
            if any(filled(test, False) is None for test in tests if isinstance(test, Test | At)):
                return True
            inner = substitute(node.condition, leaf, allowing)
            return inner is not False and Exists(node.collection, inner, node.loop, allowing)
        if (result := filled(node, allowing)) is None:
            return not allowing
        return substitute(result, leaf, allowing) if isinstance(node, At) else result

    return substitute(condition, leaf, allowing)


def _on_caller(node: Leaf, context: Doc, allowing: bool) -> Condition:
    if isinstance(node, Test | Contains | Member):
        value = lookup(context, node.paths[0] if isinstance(node, Member) else node.path)
        if is_missing(value) or (isinstance(node, Contains) and type(value) is not list):
            return not allowing
        if isinstance(node, Test) and isinstance(node.operand, Clock):
            return on_the_clock(value, node.function, node.operand) or not allowing
        if isinstance(node, Test) and isinstance(node.operand, Constant):
            kind = node.operand.token[:1] if node.function in COMPARISONS else b"S"
            if not (key_of(value) or b"").startswith(kind):
                return not allowing
    return holds(node, context)


def under(prefix: Path, condition: Condition) -> Condition:
    """A condition on a value, as one on the document that has that value at `prefix`."""

    def leaf(node: Leaf, allowing: bool) -> Condition:
        if isinstance(node, Member):
            return member(tuple(prefix + path for path in node.paths), node.rows)
        if isinstance(node, Test | Missing | Contains | At):
            return replace(node, path=prefix + node.path)
        return node

    return substitute(condition, leaf)


def question_for(exists: Exists, doc: Json) -> Exists | bool:
    """The `exists` as asked for one outer document. A link that no index can hold leads nowhere."""

    def leaf(node: Test | Exists, allowing: bool) -> Condition:
        if isinstance(node, Exists) or not isinstance(node.operand, Outer):
            return node
        value = lookup(doc, node.operand.path)
        if node.function == "oneOf" and type(value) is list:
            value = [item for item in value if key_of(item) is not None]
        result = fill(node, value if key_of(value) is not None else ABSENT)
        return not allowing if result is None else result

    inner = rewrite(exists.condition, leaf)
    return inner is not False and replace(exists, condition=inner)


def expand(condition: Condition) -> Condition:
    """The condition with each recursion opened once, up to its next `exists`."""

    def opened(node: Leaf, allowing: bool) -> Condition:
        if not isinstance(node, Named):
            return node
        definitions = node.definitions

        def closed(part: Leaf, allowing: bool) -> Condition:
            if isinstance(part, Exists):
                return replace(part, condition=substitute(part.condition, closed))
            if isinstance(part, Named) and not part.definitions:
                return Named(part.name, definitions)
            return part

        return substitute(dict(definitions)[node.name], closed) if definitions else node

    return substitute(condition, opened)


def loosen(condition: Condition) -> Condition:
    """A condition that the document alone decides, and that holds wherever this one might."""

    def leaf(node: Leaf, allowing: bool) -> Condition:
        return node if is_steady(node) else allowing

    return substitute(condition, leaf)
