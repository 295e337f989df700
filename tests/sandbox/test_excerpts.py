"""A validator that only reads is sent a part of its arguments, and says the same of them."""

import pytest

from horizon_py.query.values import time_value
from horizon_py.rules.model.validator import Validator
from horizon_py.sandbox import excerpts
from horizon_py.sandbox.compile import compile_source
from tests.sandbox.calls import encode, judge, sweep

USERS = [{"id": f"u{n % 150}", "groups": ["a"] * (n % 2), "rank": n % 3} for n in range(200)]
DOCS = [
    {"owner": "u1", "n": 1, "in": {"x": [1]}},
    {"owner": "u1", "n": 2.5, "text": "a\nb\u2028\r"},
    {"owner": "u2", "due": time_value(5), "__proto__": {"n": 1}},
    {"owner": None, "n": "1", "$hz_v$": 0},
    {},
    None,
] * 2


@pytest.mark.parametrize(
    ("source", "seen"),
    [
        ("(c, v) => v.owner === c.id", [{"id"}, {"owner"}]),
        ("(c, v) => v?.owner === null && v?.$hz_v$ !== undefined", [set(), {"owner", "$hz_v$"}]),
        ("(c, v) => c.groups.includes('a') && v.in.x[0] === c.rank", [{"groups", "rank"}, {"in"}]),
        (
            "(c, v) => v.due.getTime() === 5000 && v.__proto__.n === 1",
            [set(), {"due", "__proto__"}],
        ),
        ("(c, v) => v.text.endsWith('\u2029') || v.n > 2", [set(), {"text", "n"}]),
        ("(c, v) => c.v === undefined && v.n === 1", [{"v"}, {"n"}]),
        ("c => c.rank > 0", [{"rank"}]),
        ("(c, v) => v.hasOwnProperty('n')", [set(), None]),
        ("(c, v) => 'n' in v && c['rank'] > 1", [None, None]),
        ("(c, v) => { const w = v; return w.n === 1 }", [set(), None]),
        ("(c, v) => (v).n === 1", [set(), None]),
        ("function f(c, v) { return f.length === 2 && v.n === 1 }", [None, None]),
    ],
)
async def test_the_verdicts_are_those_on_whole_arguments(sandbox, source, seen):
    assert list(compile_source(source, None).seen) == seen
    general = f"0; ({source})"
    assert compile_source(general, None).seen is None
    expected = [await judge(sandbox, general, *DOCS, user=user) for user in USERS[:6]]
    assert set("".join(expected)) == {"0", "1"}
    assert [await judge(sandbox, source, *DOCS, user=user) for user in USERS[:6]] == expected
    assert await sweep(sandbox, source, USERS, DOCS) == await sweep(sandbox, general, USERS, DOCS)


async def test_arguments_that_are_no_plain_objects_go_whole(sandbox):
    values = [time_value(5), [1, 2], "ab", {"length": 2}] * 2
    assert await judge(sandbox, "(c, v) => v.length === 2", *values) == "01110111"
    assert await judge(sandbox, "(c, v) => v.getTime !== undefined", *values[::4] * 4) == "1" * 8
    calls = [encode([{"n": 1}]), encode([None, {"n": 1}])] * 4
    rule = Validator("the rule", "(c, before, after) => after?.n === 1")
    assert await sandbox.judge(rule, b"{}", calls, "client") == "01" * 4


def test_rows_that_agree_in_what_is_read_are_sent_once():
    seen = compile_source("(c, v) => v.owner === c.id", None).seen
    cut = excerpts.of_calls(seen, [encode([doc]) for doc in DOCS[:3]])
    assert cut.distinct == [b'[{"owner":"u1"}]', b'[{"owner":"u2"}]']
    assert cut.spread("10") == "110"
    large = [encode({"id": "ann", "text": "x" * 2**20})] * 3
    assert excerpts.of_contexts(seen, large).distinct is large
