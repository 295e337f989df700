"""Putting a call before the rules."""

from functools import partial

from horizon_py.engine.engine import Engine
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.callers import Caller
from horizon_py.query.requests import Invocation
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.judge.calls import authorize_call
from horizon_py.rules.judge.reads import Refusal
from horizon_py.rules.model.principal import Principal


async def authorize(engine: Engine, caller: Caller, invocation: Invocation, finder: Finder) -> None:
    """Raises `HorizonError` unless the user and the rules of this moment allow it.

    `finder` reads what their conditions ask about.
    """
    guard = engine.guard
    guard.check(caller)
    while not caller.principal.trusted:
        ruleset, principal = guard.ruleset, caller.principal
        try:
            await _judge(engine, finder, caller, ruleset, principal, invocation)
        except Refusal as refusal:
            raise guard.refuse(refusal, principal, invocation) from None
        guard.check(caller)
        if guard.ruleset is ruleset and caller.principal is principal:
            return


async def _judge(
    engine: Engine,
    finder: Finder,
    caller: Caller,
    ruleset: Ruleset,
    principal: Principal,
    invocation: Invocation,
) -> None:
    access = authorize_call(ruleset, principal, invocation)
    related = finder.related()
    (verdict,) = await related.evaluate(lambda _, known: access.weigh(known), [None])
    await access.confirm(verdict, partial(engine.guard.judge, caller, principal))
