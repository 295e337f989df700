"""The third stage of a write: the rules' conditions, then their validators and the named checks."""

from collections.abc import Awaitable, Sequence
from typing import TypeAlias

from horizon_py.engine.write.grounds import Grounds
from horizon_py.engine.write.questions import Answer, Question, answer
from horizon_py.engine.write.scope import Attempt
from horizon_py.engine.write.work import Allowed, Decided, Loaded
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol.frames import encode
from horizon_py.query.values import Json
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.judge.access import Refusal, failed_check
from horizon_py.rules.judge.writes import Permit, validators_refusal
from horizon_py.rules.model.binding import Unanswered
from horizon_py.rules.model.conditions import NOTHING_READ, Exists
from horizon_py.rules.model.validator import Validator
from horizon_py.store.base import USERS
from horizon_py.store.transactions import Change, Place

_Verdict: TypeAlias = list[Permit] | Refusal | HorizonError
"""The rules that may yet allow a write, of which the first is being tried, or why none does."""


class _Facts:
    """What one write's conditions have learnt of related documents and of the time."""

    __slots__ = ("_time", "case", "known", "open_question")

    def __init__(self, case: Loaded) -> None:
        self.case = case
        self.known: dict[Question, Answer] = {}
        self.open_question: tuple[Question, Json] | None = None
        self._time: float = case.proposal.now["epoch_time"]

    def related(self, exists: Exists, doc: Json) -> bool:
        if (given := self.known.get(question := Question.of(exists, doc, self._time))) is None:
            self.open_question = question, doc
            raise Unanswered
        return given.found

    def is_before(self, instant: float) -> bool:
        return self._time < instant

    def learn(self, question: Question, given: Answer) -> None:
        self.known[question] = given
        self.case.work.checks += given.checks


async def authorize(attempt: Attempt, cases: Sequence[Loaded | Decided]) -> list[Allowed | Decided]:
    loaded = [case for case in cases if isinstance(case, Loaded)]
    facts: dict[Loaded, _Facts] = {}
    verdicts: dict[Loaded, _Verdict]
    if (access := attempt.access).has_conditions:
        facts = {case: _Facts(case) for case in loaded}
        verdicts = await _test_conditions(attempt, list(facts.values()))
    else:
        verdicts = {one: access.permits(one.rules, one.proposal, NOTHING_READ) for one in loaded}
    if grounds := Grounds.of(attempt):
        for case in loaded:
            answers = facts[case].known.values() if facts else ()
            checks = [check for given in answers for check in given.grounds]
            if error := await grounds.fault(_rows_judged(attempt, case), checks):
                verdicts[case] = error
    if access.checks or any(map(_needs_validators, verdicts.values())):
        with attempt.scope.contender.running_code():
            await _run_validators(attempt, verdicts)
            await _run_named_checks(attempt, verdicts)
    return [_conclude(case, verdicts[case]) if isinstance(case, Loaded) else case for case in cases]


def _conclude(case: Loaded, verdict: _Verdict) -> Allowed | Decided:
    if not isinstance(verdict, list):
        return Decided.failed(case, verdict)
    if case.obstacle:
        return Decided.failed(case, case.obstacle)
    change = Change(case.proposal.before, verdict[0].after)
    return Allowed(case.draft, case.work, change, case.proposal.now)


async def _test_conditions(attempt: Attempt, asking: list[_Facts]) -> dict[Loaded, _Verdict]:
    """Round by round: each test runs until it needs an `exists`, and those are read together."""
    access = attempt.access
    verdicts: dict[Loaded, _Verdict] = {}
    answers: dict[Question, Answer] = {}

    def test(facts: _Facts) -> tuple[Question, Json] | None:
        case = facts.case
        try:
            verdicts[case] = access.permits(case.rules, case.proposal, facts)
        except Unanswered:
            return facts.open_question
        return None

    while asking:
        asked = await attempt.scope.budget.map(test, asking)
        waiting = [(facts, q) for facts, q in zip(asking, asked, strict=True) if q is not None]
        if new := {question: doc for _, (question, doc) in waiting if question not in answers}:
            answers |= await answer(attempt.scope, new)
        for facts, (question, _) in waiting:
            facts.learn(question, answers[question])
        asking = [facts for facts, _ in waiting]
    return verdicts


def _rows_judged(attempt: Attempt, case: Loaded) -> list[Place]:
    """Its user's, and its own if the rules look at it or take it for new.

    Else a row that `restrict` keeps could be removed and made anew, in place of an update.
    """
    rows, access = [(USERS, attempt.caller.key or b"")], attempt.access
    if case.proposal.before is None or access.looks_at_documents(case.rules):
        rows.append((attempt.collection, case.draft.key))
    return rows


def _needs_validators(verdict: _Verdict) -> bool:
    return isinstance(verdict, list) and bool(verdict[0].rule.validator or verdict[0].denies)


def _judge(attempt: Attempt, validator: Validator, calls: list[bytes]) -> Awaitable[str]:
    return attempt.guard.judge(attempt.caller, attempt.access.principal, validator, calls)


async def _run_validators(attempt: Attempt, verdicts: dict[Loaded, _Verdict]) -> None:
    """Leave each case with a permit first that all its validators accept, or else refuse it."""
    trying = {case: permits for case, permits in verdicts.items() if isinstance(permits, list)}
    said_no: dict[Loaded, list[Rule]] = {}
    while trying:
        asked: dict[Validator, tuple[list[tuple[Loaded, Rule]], list[bytes]]] = {}
        for case, (permit, *_) in trying.items():
            if validators := permit.validators:
                call = encode((case.proposal.before, case.draft.for_validator(permit.after)))
                for rule, validator in validators:
                    askers, calls = asked.setdefault(validator, ([], []))
                    askers.append((case, rule))
                    calls.append(call)
        refused: dict[Loaded, list[Permit]] = {}
        for validator, (askers, calls) in asked.items():
            if "0" in (said := await _judge(attempt, validator, calls)):
                for (case, rule), word in zip(askers, said, strict=True):
                    if word != "1":
                        said_no.setdefault(case, []).append(rule)
                        refused[case] = trying[case]
        trying = {case: permits[1:] for case, permits in refused.items() if len(permits) > 1}
        for case, permits in refused.items():
            verdicts[case] = permits[1:] or _refusal(attempt, case, permits[0], said_no[case])


def _refusal(attempt: Attempt, case: Loaded, last: Permit, said_no: list[Rule]) -> _Verdict:
    is_stale = case.obstacle is not None and case.obstacle.code is Code.VERSION_CONFLICT
    if case.obstacle and is_stale and attempt.access.ruleset.horizon_dialect:
        return case.obstacle  # As in Horizon, though it lets a stranger guess the version.
    return validators_refusal(last, said_no)


async def _run_named_checks(attempt: Attempt, verdicts: dict[Loaded, _Verdict]) -> None:
    """Both the stored document and the new one must pass every named check."""
    for check in attempt.access.checks:
        sides = [
            (case, encode((doc,)))
            for case, permits in verdicts.items()
            if isinstance(permits, list)
            for doc in (case.proposal.before, permits[0].after)
            if doc
        ]
        said = await _judge(attempt, check.validator, [call for _, call in sides]) if sides else ""
        for (case, _), word in zip(sides, said, strict=True):
            if word != "1":
                verdicts[case] = failed_check(check)
