"""Runs one request on the engine, and keeps what the client and the log would have been told."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Final

import msgspec

from horizon_py.engine.engine import Engine
from horizon_py.engine.read.fetch import Fetch
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.refusals import Refusals
from horizon_py.engine.write.rehearsal import rehearse_transaction
from horizon_py.engine.write.writes import Writes
from horizon_py.errors import Code, HorizonError, not_permitted
from horizon_py.functions.runtime import Runtime
from horizon_py.query.requests import Invocation, Read, Write
from horizon_py.query.values import Doc
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.judge.calls import authorize_call
from horizon_py.rules.judge.nearest import nearest_rule
from horizon_py.rules.judge.reads import Refusal
from horizon_py.rules.model.principal import Principal
from horizon_py.ruletools.request_syntax import ClientTransaction, Request
from horizon_py.store.transactions import Change

ALLOWED: Final = "allowed"
REFUSED: Final = "refused"


def verdict_for(code: str | None) -> str:
    """`ALLOWED`, `REFUSED`, or the code of any other error."""
    if code is None:
        return ALLOWED
    return REFUSED if code in (Code.NOT_PERMITTED, Code.LOGIN_REFUSED) else str(code)


@dataclass(slots=True)
class Outcome:
    """What came of one request."""

    data: list[Doc] = field(default_factory=list)
    """The rows of a read, or the result for each document of a write."""
    count: int = 0
    """How many of those there were. `data` may hold only the first."""
    error: HorizonError | None = None
    """What ended the whole request."""
    reasons: list[str] = field(default_factory=list)
    """Why the rules refused it, or some of its documents."""
    changes: list[tuple[str, Change]] = field(default_factory=list)
    """What a write that was only tried would have committed, apart from its cascades, and where."""

    def verdicts(self, request: Request) -> list[str]:
        """One for a read, a call or a transaction, and one for each document of a write."""
        whole = verdict_for(self.error.code if self.error else None)
        if not isinstance(request, Write):
            return [whole]
        if self.error:
            return [whole] * len(request.data)
        return [verdict_for(result.get("code")) for result in self.data]

    def errors(self, request: Request) -> list[tuple[str, str]]:
        """The code and the text of each error that the client is sent."""
        errors = [(str(self.error.code), self.error.message)] if self.error else []
        if isinstance(request, Write):
            errors += [(done["code"], done["error"]) for done in self.data if "error" in done]
        return errors

    def messages(self, request: Request) -> list[str]:
        """The reasons for refusals, and the text of the errors that say more than that."""
        others = [text for _, text in self.errors(request) if text != not_permitted().message]
        return list(dict.fromkeys([*self.reasons, *others]))


async def attempt(
    finder: Finder,
    guard: Guard,
    principal: Principal,
    request: Request,
    most_rows: int | None = None,
    before_each: Callable[[Finder, int], Awaitable[None]] | None = None,
) -> Outcome:
    """Without the project's code: a call is only put before the rules, and no hook runs.

    `before_each` is for the writes of a transaction: see `rehearse_transaction`.
    """
    outcome = Outcome()
    guard = Guard(guard.catalog, guard.sandbox, _UnloggedRefusals(outcome.reasons))

    async def run(caller: Caller) -> None:
        if isinstance(request, Write):
            made = await Writes(finder, guard).rehearse(caller, request)
            outcome.data, outcome.count = made.results, len(made.results)
            outcome.changes = [(request.collection, change) for _, change in made.made]
        elif isinstance(request, ClientTransaction):
            work = await rehearse_transaction(finder, guard, caller, request.writes, before_each)
            named = {write.collection for write in request.writes}
            outcome.changes = [
                (place[0], change)
                for place, change in work.changes.items()
                if place[0] in named and not work.causes[place].by_cascade
            ]
        elif isinstance(request, Read):
            await Fetch(finder, guard, caller, request, _Reply(outcome, most_rows)).run()
        else:
            await _judge_call(finder, guard, caller, request)

    return await _as(principal, guard.ruleset, run, outcome)


async def carry_out(
    engine: Engine, runtime: Runtime, principal: Principal, request: Request
) -> Outcome:
    """On an engine that nobody else uses. It returns once all that it set off has ended."""
    outcome = Outcome()
    engine.guard.refusals = _UnloggedRefusals(outcome.reasons)

    async def run(caller: Caller) -> None:
        if isinstance(request, Write):
            outcome.data = await engine.write(caller, request)
            outcome.count = len(outcome.data)
        elif isinstance(request, ClientTransaction):
            results = await engine.write_all(caller, request.writes)
            outcome.data = [result for some in results for result in some]
        elif isinstance(request, Read):
            await Fetch(engine.finder, engine.guard, caller, request, _Reply(outcome, None)).run()
        else:
            outcome.data = [{"value": await runtime.call(caller, request)}]

    await _as(principal, engine.guard.ruleset, run, outcome)
    await runtime.idle()
    return outcome


async def _as(
    principal: Principal,
    ruleset: Ruleset,
    run: Callable[[Caller], Awaitable[None]],
    outcome: Outcome,
) -> Outcome:
    """A watch is judged as a watch, and gives the rows that it would begin with."""
    try:
        if not ruleset.may_log_in(principal):
            raise HorizonError(Code.LOGIN_REFUSED, "A group of this user has login = false.")
        await run(Caller(principal, on_end=lambda _: None))
    except HorizonError as error:
        outcome.error = error
    return outcome


async def _judge_call(finder: Finder, guard: Guard, caller: Caller, call: Invocation) -> None:
    principal = caller.principal
    try:
        access = authorize_call(guard.ruleset, principal, call)
        (verdict,) = await finder.related().evaluate(lambda _, known: access.weigh(known), [None])
        await access.confirm(verdict, partial(guard.judge, caller, principal))
    except Refusal as refusal:
        raise guard.refuse(refusal, principal, call) from None


class _UnloggedRefusals(Refusals):
    """Keeps a trial out of the server's log and counts."""

    def __init__(self, reasons: list[str]) -> None:
        super().__init__()
        self._reasons = reasons

    def report(
        self,
        refusal: Refusal,
        ruleset: Ruleset,
        principal: Principal,
        request: Read | Write | Invocation,
    ) -> HorizonError:
        self._reasons.append(refusal.reason or nearest_rule(ruleset, principal, request))
        return refusal.error


class _Reply:
    congested = False

    def __init__(self, outcome: Outcome, most_rows: int | None) -> None:
        self._outcome = outcome
        self._most_rows = most_rows

    def send(self, body: bytes) -> None:
        rows = msgspec.json.decode(b"{" + body)["data"]
        self._outcome.count += len(rows)
        self._outcome.data = [*self._outcome.data, *rows][: self._most_rows]

    def offer(self, body: bytes) -> bool:
        self.send(body)
        return True

    def fail(self, error: HorizonError) -> None:
        self._outcome.error = error

    async def drained(self) -> None:
        return
