"""Every pair of a field's type and a test, against the server's own shapes and conditions."""

from itertools import product

from horizon_py.query.values import time_value
from horizon_py.rules.compile.constraint_syntax import compile_constraints
from horizon_py.rules.compile.rule import compile_rule
from horizon_py.rules.model.conditions import holds
from horizon_py.ruletools.check.mentions import in_rule
from horizon_py.ruletools.check.misfits import misfits
from horizon_py.ruletools.check.shapes import Shapes

TYPES = [
    *("string()", "string(1, 1)", "number()", "integer(1, 5)", "number(null, 0)", "boolean()"),
    *("date()", "any()", "any('a', 'b')", "any(1, 'a', null)", "true", "optional(integer())"),
    *("anyArray(string())", "anyArray(any())", "[1, 'a']", "anyArray({k: number()})"),
    *("{k: string()}", "anyObject()", "any({k: 1}, string())", "anyArray(anyArray(1))"),
]
OPERANDS = ["'a'", "'ab'", "0", "1", "5", "1.5", "true", "new Date(5000)", "['a']", "field('g')"]
TESTS = [
    *OPERANDS,
    *(f"{name}({x})" for name in ("gt", "gte", "lt", "lte") for x in OPERANDS if x != "true"),
    *(f"contains({x})" for x in OPERANDS),
    *(f"{{k: {x}}}" for x in OPERANDS),
    *("like('a%')", "matches('^b')", "gt(now())", "lt(now())", "oneOf(field('g'))"),
    *("contains({k: gt(0)})", "contains(contains(1))"),
]
SCALARS = ["", "a", "ab", "b", "z", -1, 0, 1, 1.5, 2, 5, 6, True, False, None]
SCALARS += [time_value(seconds) for seconds in (0, 5, 4e9)]
VALUES = [
    *SCALARS,
    *([value] for value in SCALARS),
    *({"k": value} for value in SCALARS),
    *([], [1, "a"], [{"k": 1}], [[1]]),
]


def test_no_test_that_a_document_can_pass_gets_a_warning():
    spec = {"template": "collection('c').anyRead()"}
    rules = [
        compile_rule("g", "r", spec | {"where": f"{{f: {test}}}"}, horizon_dialect=False)[0]
        for test in TESTS
    ]
    warned = 0
    for own, other in product(TYPES, ("string()", "anyArray(number())")):
        constraints = compile_constraints({"shape": f"{{f: {own}, g: {other}}}"})
        shapes = Shapes(["c", "users"], {"c": constraints})
        docs = [{"f": f, "g": g} for f, g in product(VALUES, ("a", "b", [1], [5]))]
        docs = [doc for doc in docs if constraints.shape_fault(doc) is None]
        assert docs, own
        for rule in rules:
            if [m for _, each in in_rule(rule, [rule], shapes) for m in misfits(each, shapes)]:
                warned += 1
                assert not any(holds(rule.where, doc) for doc in docs), (own, rule.spec["where"])
    assert warned > len(TYPES) * len(TESTS)
