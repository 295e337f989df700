import pytest

from horizon_py.rules.model.validator import Validator
from horizon_py.sandbox.compile import compile_error, compile_source
from tests.sandbox.calls import judge

SCRIPTS = [
    "(c, v) => v === 1",
    "function(c, v) { return v === 1 }",
    "function named(c, v) { return v === 1; };",
    "(function (c, v) { return v === 1 })",
    "\ufeff// first; line\r\n/* and } more */ (c, v) => v === 1; // last; line\r\n/* end */;",
    "const one = 1;\nfunction same(a, b) { return a === b }\n(c, v) => same(v, one)",
    "function same(a, b) { return a === b }\n(function (c, v) { return same(v, 1) })",
    "const one = 1\nc => arguments_(c)\nfunction arguments_() {}\n;(c, v) => v === one",
    "const one = 1; function(c, v) { return v === one }",
    "function check(c, v) { return v === 1 }\ncheck",
    "'use strict'; (function (c, v) { return this === undefined && v === 1 })",
    "(c, v) => v + '; //' === '1; //'",
    "const make = n => (c, v) => v === n; make\n(1)",
]
UNUSUAL_SCRIPTS = [
    "if (true) (c, v) => v === 1; else () => true",
    "(c, v) => same(v); function same(v) { return v === 1 }",
]


@pytest.mark.parametrize("source", SCRIPTS + UNUSUAL_SCRIPTS)
async def test_a_script_gives_its_last_value(sandbox, source):
    assert compile_error(Validator("rule", source)) is None
    assert await judge(sandbox, source, 1, 2) == "10"


@pytest.mark.parametrize("source", SCRIPTS)
def test_an_ordinary_script_is_not_parsed_again_for_each_use(source):
    assert "eval(" not in compile_source(source, None).factory


@pytest.mark.parametrize(
    "source",
    [
        "function check(c, v) { return v === 1 }",
        "const check = (c, v) => v === 1",
        "export function check(c, v) { return v === 1 }\nexport const other = () => true",
        "const one = 1\nexport const check = (c, v) => v === one // done",
        "function check(c, v) { return v === 1 }\nexport {check}",
        "const a = (c, v) => v === 1, b = 2;\nexport {\n b, // two\n a as check,\n};",
        "export default 1; export let check = (c, v) => v === 1",
        "// export {a as check}\n/* export {a as check} */ const a = () => true\n"
        "export const check = (c, v) => 'export let a'.length === 11 + v",
        pytest.param(
            "".join(f"export const n{n} = {n}\n" for n in range(1000))
            + "export const check = (c, v) => v === n1",
            id="many exports",
        ),
        "module.exports = {check: (c, v) => v === 1}",
        "'use strict'; exports.check = function (c, v) { return v === 1 }",
        "const text = `\nexport const x`; export const check = (c, v) => text.length === 14 + v",
    ],
)
async def test_a_file_gives_the_named_function(sandbox, source):
    assert compile_error(Validator("rule", source, "check")) is None
    assert await judge(sandbox, source, 1, 2, export="check") == "10"


@pytest.mark.parametrize(
    ("source", "export", "expected"),
    [
        ("(c, v) => {\n  return v +;\n}", None, "syntax error on line 2"),
        ("function(c, v) {\n\n  return v +;\n}", None, "syntax error on line 3"),
        ("(c, v) => {\n  return true", None, "syntax error on line 2"),
        ("export const a = 1\n\nconst b = ;", "a", "syntax error on line 3"),
        (
            "0)}, (() => { let n = 0; return () => { return (() => n++)}})(), ()=>{(0",
            None,
            "syntax",
        ),
        ("", None, "undefined, not a function"),
        ("42", None, "a number, not a function"),
        ("const f = () => true", None, "not a function"),
        ("missing", None, "ReferenceError"),
        ("throw 'two\\nlines\\ud800'", None, "two lines"),
        ("for (;;);", None, "takes too long"),
        ("new ArrayBuffer(1e9)", None, "out of memory"),
        ("function a() {}", "b", 'does not define "b"'),
        ("function a() {}", "Boolean", 'does not define "Boolean"'),
        ("function a() {}", "toString", 'does not define "toString"'),
        ("function a() {}", "a=()=>true", "does not define"),
        ("export const a = 1", "a", "a number, not a function"),
    ],
)
async def test_a_mistake_is_named_and_allows_nothing(sandbox, source, export, expected):
    assert expected in compile_error(Validator("rule", source, export))
    assert await judge(sandbox, source, 1, 2, export=export, truthy=True) == "00"


def test_one_source_does_not_affect_the_next():
    assert compile_error(Validator("rule", "left = () => true; Object.freeze(this); left")) is None
    assert "ReferenceError" in compile_error(Validator("rule", "left"))
    assert compile_error(Validator("rule", "right = () => true; right")) is None


@pytest.mark.parametrize(
    "source",
    [
        "(context, value) => value.owner === context.id; // mine",
        "function (c, old, doc) { const n = doc?.text.length; return (n > 0 && n <= 10) }",
        "(c, v) => { if (!v) { return false } else { return c.groups.includes(v['a b']) } }",
    ],
)
def test_a_validator_that_only_reads_is_recognised(source):
    assert compile_source(source, None).seen is not None


@pytest.mark.parametrize(
    "body",
    [
        "v.a = 1",
        "v.a += 1",
        "v.a ||= 1",
        "v.a >>= 1",
        "v.a++",
        "--v.a",
        "delete v.a",
        "v.a.pop()",
        "v.a.pop?.()",
        "(v.a.pop)()",
        "v.a['pop']()",
        "v.a.pop``",
        "v.a.p\\u006fp()",
        "includes(v)",
        "new Proxy(v, v)",
        "v instanceof c",
        "({includes: Object.freeze}).includes(v)",
        "{ const o = {includes: Object.freeze}; o.includes(v) }",
        "{ const a = 1, b = v.a = 2 }",
        "{ v.const\n x = 1 }",
        "{ if (v) let\n x = 1 }",
        "{ for (v.a in c); }",
        "{ // \u2028 v.a = 1\n }",
        "/'/ + (v.a = 1) + /'/",
        "1\nObject.assign",
        "1, Object.assign",
    ],
)
def test_a_validator_that_could_write_is_not(body):
    compiled = compile_source(f"(c, v) => {body}", None)
    assert compiled.error is None
    assert compiled.seen is None
