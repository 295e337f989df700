"""Cases of several steps, with transactions and a clock."""

import time

import pytest

from horizon_py.errors import SetupError
from horizon_py.ruletools.cases.cases import run_cases

SCHEMA = """
transactions = true
[collections.seats]
[collections.holds]
unique = [["seat"]]

[groups.authenticated.rules.hold]
template = "call('hold')"
[groups.authenticated.rules.clock]
template = "call('clock')"
[groups.authenticated.rules.holds]
template = "collection('holds').anyRead()"
where = "{by: userId(), until: gt(now())}"
[groups.staff.rules.seats]
template = "collection('seats').anyWrite()"
"""
FUNCTIONS = """
import asyncio, time
from datetime import UTC, datetime, timedelta
from horizon_py import Refuse, before_write, function

@function(atomic=True)
async def hold(call, seat: int) -> str:
    await call.admin("seats").upsert({"id": seat, "asked": call.user["id"]})
    if old := await call.admin("holds").find({"seat": seat}).fetch():
        if old["until"] > datetime.now(UTC):
            raise Refuse("Held.")
        await call.admin("holds").remove(old["id"])
    until = datetime.now(UTC) + timedelta(minutes=10)
    made = await call.admin("holds").insert({"seat": seat, "by": call.user["id"], "until": until})
    return made["id"]

@function
def clock(call) -> float:
    return time.time()

@before_write("seats")
async def stamp(call, before, after):
    await asyncio.sleep(0.001)
    return after and {**after, "at": time.time()}
"""
HEAD = """functions = "functions.py"
users = {ada = {}, bob = {}}
[[cases]]
name = "c"
as = "ada"
"""
NOON = 1714564800


def step(request, *lines):
    return "\n".join(["[[cases.steps]]", f'request = "{request}"', *lines, ""])


@pytest.fixture
def failures(tmp_path):
    (tmp_path / "shop.toml").write_text(SCHEMA)
    (tmp_path / "functions.py").write_text(FUNCTIONS)

    async def run(*parts):
        (tmp_path / "shop.test.toml").write_text(HEAD + "".join(parts))
        results = await run_cases(tmp_path / "shop.test.toml")
        return [result.failure for result in results if result.failure]

    return run


async def test_rules_functions_and_hooks_see_the_clock_move(failures):
    hold, began = "hz.call('hold', {seat: 1})", time.time()
    assert not await failures(
        "now = 2024-05-01T12:00:00Z\n",
        step(hold, 'keep = "mine"', f"stored.seats = [{{at = {NOON}}}]"),
        step("hz('holds').find(mine)", "wait = 599", "ids = '[any()]'"),
        step(
            *(hold, 'as = "bob"', 'expect = "refused"', 'message = "Held."'),
            'stored.seats = [{asked = "ada"}]',
        ),
        step("hz('holds').find(mine)", "wait = 1", "rows = []"),
        step(hold, 'as = "bob"', 'stored.holds = [{by = "bob", until = 2024-05-01T12:20:00Z}]'),
        step("hz.call('clock')", "now = 2024-05-01T11:00:00Z", f"value = {NOON - 3600}"),
        '[[cases]]\nas = "ada"\n',
        step(
            "hz.call('clock')", "wait = 3600", f'value = "number({began + 3600}, {began + 4000})"'
        ),
        step("hz('holds')", "rows = []", "absent.seats = [1]"),
    )
    assert 0 < time.time() - began < 400


async def test_a_transaction_is_whole_and_a_step_sees_the_user_as_they_are_now(failures):
    both = "hz.transaction((tx) => { tx('seats').insert({id: 1}); tx('seats').insert({id: %s}) })"
    assert not await failures(
        step(both % 2, 'expect = "refused"'),
        step("hz('users').update({id: 'ada', groups: ['staff']})", 'as = "admin"', 'keep = "who"'),
        step(both % 1, 'expect = "document_exists"', 'message = "Write 2"', "absent.seats = [1]"),
        step(both % "who", 'stored.seats = [1, "ada"]'),
    )


async def test_a_failure_names_its_step_and_ends_only_its_case(failures):
    (failure,) = await failures(
        step("hz('users').remove('bob')", 'as = "admin"', 'expect = "allowed"'),
        step("hz('holds')", 'as = "bob"', "rows = []"),
        step("hz('holds')", "ids = [1]"),
        '[[cases]]\nas = "bob"\n',
        step("hz.call('hold', {seat: 1})", 'expect = "allowed"'),
    )
    assert failure.endswith(':10: "c", step 2\n    an earlier step has removed the user "bob"')


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("steps = []", ":6: cases.steps: is empty"),
        ('expect = "allowed"\n' + step("hz('holds')", "rows = []"), ":6: .*belongs in one of"),
        (step("hz('holds')"), ":6: cases.steps: a step needs expect"),
        (step("hz('holds')", "rows = []", 'wait = "1h"'), ":9: .*a number of seconds"),
        (step("hz('holds')", 'keep = "hz"'), "cannot name a variable"),
        (step("hz('holds')", 'keep = "x"', 'expect = "refused"'), "only an allowed"),
        (step("hz('holds').find(mine)", "rows = []"), 'unknown name "mine"'),
        (step("hz.transaction((tx) => tx('sets').remove(1))", "rows = []"), "mean seats"),
    ],
)
async def test_a_mistake_in_a_step_has_its_line(failures, text, error):
    with pytest.raises(SetupError, match=error):
        await failures(text)
