"""Whether a document satisfies a `where`, a `check` or a `filter`."""

import operator
import re
from dataclasses import dataclass
from typing import NamedTuple

from tests.model.syntax import Call, calls
from tests.model.values import ABSENT, date, equal, get, key, kind, sortable

COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
TEXT_TESTS = ("like", "ilike", "matches")
ATTRIBUTES = ("userId", "user", "claim")
DEEPEST = 32


@dataclass(frozen=True)
class Caller:
    """`user` is the user's document, or None for a visitor."""

    user: dict | None
    claims: dict

    @property
    def groups(self):
        if self.user is None:
            return ["default", "unauthenticated"]
        listed = [group for group in self.user["groups"] if group != "unauthenticated"]
        return listed if "default" in listed else [*listed, "default"]

    @property
    def context(self):
        return (self.user or {"id": None, "groups": self.groups}) | {"claims": self.claims}

    def attribute(self, call):
        source = self.claims if call.name == "claim" else self.user
        value = get(source, "id" if call.name == "userId" else call.args[0])
        return ABSENT if value is None else value


class Scope(NamedTuple):
    """`refuses` says that being true here would refuse: in a deny rule, or under a negation.

    `inverted` counts only the negations inside the nearest `exists`. `trail` holds the named
    conditions that are being decided, each with its document.
    """

    world: object
    caller: Caller | None = None
    refuses: bool = False
    inverted: bool = False
    doc: object = None
    outer: object = None
    old: object = None
    of_caller: bool = False
    trail: tuple = ()

    def negated(self):
        return self._replace(refuses=not self.refuses, inverted=not self.inverted)


def holds(condition, doc, scope):
    if isinstance(condition, bool):
        return condition
    return _matches(condition, doc, scope._replace(doc=doc))


def collections_read(condition, named):
    return {call.args[0] for call in _reached(condition, named) if call.name == "exists"}


def still_holds(condition, doc, scope):
    """`holds`, worked out again only when something that it reads is another object."""
    world, caller = scope.world, scope.caller
    if id(condition) not in world.memory:
        world.memory[id(condition)] = condition, collections_read(condition, world.named)
    tables = [world.tables[name] for name in world.memory[id(condition)][1]]
    inputs = condition, doc, caller.user, caller.claims, scope.refuses, world.now, *tables
    if (known := world.memory.get(which := tuple(map(id, inputs)))) is None:
        # The inputs are kept, so that no later object gets one of their ids.
        known = world.memory[which] = holds(condition, doc, scope), inputs
    return known[0]


def decided(condition, scope):
    """True or False if the caller alone settles the condition for every document, and else None."""
    match condition:
        case dict() if condition:
            return decided(Call("and", tuple(condition.values())), scope)
        case Call("oneOf", (Call(name) as listed,)) if name in ATTRIBUTES:
            return False if scope.caller.attribute(listed) == [] else None
        case Call("exists", (_, inner)) if not _lacks_something(inner, scope):
            is_loop = any(call.name == "is" for call in calls(inner))
            return False if not is_loop and decided(inner, scope) is False else None
        case Call("caller"):
            return holds(condition, None, scope)
        case Call("is", (name,)):
            return decided(scope.world.named[name], scope)
        case Call("not", (part,)):
            return None if (inner := decided(part, scope.negated())) is None else not inner
        case Call("and" | "or" as name, parts):
            answers, decisive = {decided(part, scope) for part in parts}, name == "or"
            return decisive if decisive in answers else None if None in answers else not decisive
    return None


def _suits(test, operand):
    if test in COMPARISONS:
        return sortable(operand)
    if test in ("oneOf", "at", *TEXT_TESTS):
        return kind(operand) == ("array" if test == "oneOf" else "string")
    return kind(operand) != "nothing"


def _reached(condition, named):
    """Every call in a condition, and in the named ones that it leads to."""
    found, opened = calls(condition), set()
    for call in found:
        if call.name == "is" and call.args[0] not in opened:
            opened.add(call.args[0])
            found += calls(named[call.args[0]])
    return found


def _lacks_something(condition, scope):
    for call in _reached(condition, scope.world.named):
        if call.name in ATTRIBUTES and scope.caller.attribute(call) is ABSENT:
            return True
        for arg in call.args[: 1 if call.name == "at" else None]:
            is_attribute = isinstance(arg, Call) and arg.name in ATTRIBUTES
            if is_attribute and not _suits(call.name, scope.caller.attribute(arg)):
                return True
    return False


def _text(test, pattern, text):
    if test == "matches":
        return re.search(pattern, text) is not None
    parts = re.findall(r"\\.|.", pattern, re.DOTALL)
    wildcards = {"%": ".*", "_": "."}
    regex = "".join(wildcards.get(part) or re.escape(part[-1]) for part in parts)
    return re.fullmatch(regex, text, re.DOTALL | (re.IGNORECASE * (test == "ilike"))) is not None


def _operand(call, scope):
    if call.name == "now":
        return date(scope.world.now + sum(call.args))
    if call.name in ("field", "old"):
        return get(scope.doc if call.name == "field" else scope.old, call.args[0])
    return scope.caller.attribute(call)


def _test(test, operand, value, scope):
    if isinstance(operand, Call) and operand.name == "outer":
        operand = get(scope.outer, operand.args[0])
        if kind(operand) in ("nothing", "object") or not _suits(test, operand):
            return scope.inverted
    elif isinstance(operand, Call):
        operand = _operand(operand, scope)
        if not _suits(test, operand):
            return scope.refuses
    if scope.of_caller and kind(value) == "nothing":
        return scope.refuses
    if test == "equals":
        return equal(value, operand)
    if test == "oneOf":
        return any(equal(value, item) for item in operand)
    if kind(value) != kind(operand):
        return scope.of_caller and scope.refuses
    if test in COMPARISONS:
        return COMPARISONS[test](key(value), key(operand))
    return _text(test, operand, value)


def _named(name, value, scope):
    """A way that comes back to where it was shows nothing that a shorter one does not."""
    step = name, id(value)
    depth = sum(earlier == name for earlier, _ in scope.trail)
    if step in scope.trail or (depth > DEEPEST and not scope.refuses):
        return False
    return _matches(scope.world.named[name], value, scope._replace(trail=(*scope.trail, step)))


def _looks_up_an_object(collection, condition, scope):
    """No index holds one, so the user is as good as lacking that attribute."""
    tests = condition.args[0] if isinstance(condition, Call) else condition
    operands = (
        tests[path]
        for index in scope.world.indexes[collection]
        if kind(tests) == "object" and tests.keys() >= set(index)
        for path in index
    )
    attributes = (one for one in operands if isinstance(one, Call) and one.name in ATTRIBUTES)
    return any(kind(scope.caller.attribute(one)) == "object" for one in attributes)


def _exists(collection, condition, scope):
    if _looks_up_an_object(collection, condition, scope):
        return scope.refuses
    if scope.refuses and _lacks_something(condition, scope):
        return True
    inside = scope._replace(outer=scope.doc, inverted=False)
    table = scope.world.tables[collection]
    docs = table.values()
    match condition:
        case Call("and", ({"id": Call("outer", (path,))}, *_)):
            # The same answer as from trying every row, which takes too long down a chain.
            docs = filter(None, [table.get(key(get(scope.doc, path)))])
    return any(holds(condition, doc, inside) for doc in docs)


def _matches(pattern, value, scope):
    if kind(pattern) == "object":
        return all(_matches(inner, get(value, path), scope) for path, inner in pattern.items())
    if not isinstance(pattern, Call):
        return _test("equals", pattern, value, scope)
    match pattern.name, *pattern.args:
        case ["any"] | ["ne", None]:
            return kind(value) != "nothing"
        case ["missing"]:
            return kind(value) == "nothing"
        case ["and", *parts]:
            return all(_matches(part, value, scope) for part in parts)
        case ["or" | "any", *parts]:
            return any(_matches(part, value, scope) for part in parts)
        case ["not", part]:
            return not _matches(part, value, scope.negated())
        case ["ne", operand]:
            return not _test("equals", operand, value, scope.negated())
        case ["contains", part]:
            if isinstance(part, Call) and _lacks_something(part, scope):
                return scope.refuses
            if kind(value) != "array":
                return scope.of_caller and scope.refuses
            return any(_matches(part, item, scope._replace(of_caller=False)) for item in value)
        case ["at", name, part]:
            if kind(name := _operand(name, scope)) != "string":
                return scope.refuses
            inner = value.get(name, ABSENT) if kind(value) == "object" else ABSENT
            return _matches(part, inner, scope)
        case ["caller", part]:
            return holds(part, scope.caller.context, scope._replace(of_caller=True))
        case ["is", name]:
            return _named(name, value, scope)
        case ["exists", collection, condition]:
            return _exists(collection, condition, scope)
        case [test, operand] if test in (*COMPARISONS, *TEXT_TESTS, "oneOf"):
            return _test(test, operand, value, scope)
    return _test("equals", pattern, value, scope)


def fields_tested(condition, path=""):
    """The fields that a filter looks at. A test of an array's items looks at the whole array."""
    if kind(condition) == "object":
        inner = ((f"{path}.{name}".lstrip("."), part) for name, part in condition.items())
        return [found for name, part in inner for found in fields_tested(part, name)]
    match condition:
        case Call("and" | "or" | "not" | "any", (_, *_)):
            return [found for part in condition.args for found in fields_tested(part, path)]
    return [path, *(call.args[0] for call in calls(condition) if call.name == "field")]
