"""The rules' verdict on each case: their conditions, then their validators and the named checks."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeAlias

from msgspec.structs import replace

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.read.links.listing import plan_for
from horizon_py.engine.state.ledger import Reading
from horizon_py.engine.state.tasks import together
from horizon_py.engine.write.drafts import Case
from horizon_py.errors import Code
from horizon_py.protocol.frames import encode
from horizon_py.query.values import Json
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.compile.ruleset import Check
from horizon_py.rules.judge.access import Refusal, failed_check
from horizon_py.rules.judge.writes import WriteAccess, validators_refusal
from horizon_py.rules.model.binding import Unanswered, holds, question_for
from horizon_py.rules.model.conditions import NOTHING_READ, Exists, Facts, is_steady, now
from horizon_py.rules.model.narrowing import slices
from horizon_py.rules.model.validator import Validator

Judge: TypeAlias = Callable[[Validator, list[bytes]], Awaitable[str]]
"""Runs a validator for the writer, and gives "1" or "0" for each call."""

Verdicts: TypeAlias = dict[tuple[Validator, bytes, bytes], str]
"""What validators have said, by their context and their other arguments."""

_QUESTIONS_AT_ONCE = 64
_PROBE_PAGE = 16


class _Answers:
    """The `Facts` that one case has asked for."""

    def __init__(self) -> None:
        self.known: dict[Exists, bool] = {}
        self.asked: list[Exists] = []
        self._last: tuple[Exists, Json, Exists | bool] | None = None

    def related(self, exists: Exists, doc: Json) -> bool:
        if not (self._last and self._last[0] is exists and self._last[1] is doc):
            self._last = exists, doc, question_for(exists, doc)
        if isinstance(question := self._last[2], bool):
            return question
        if question not in self.known:
            self.asked.append(question)
            raise Unanswered
        return self.known[question]

    def is_before(self, instant: float) -> bool:
        return now() < instant


def weigh(access: WriteAccess, case: Case, facts: Facts = NOTHING_READ) -> bool:
    """Give the case its permits or its refusal. False if that takes related documents."""
    try:
        verdict = access.permits(case.draft.rules, case.proposal, facts)
    except Unanswered:
        return False
    if isinstance(verdict, Refusal):
        case.failure = verdict
    else:
        case.permits = verdict
    return True


async def weigh_related(
    finder: Finder, cases: list[tuple[WriteAccess, Case]], new_reading: Callable[[], Reading]
) -> None:
    """Each question has a reading of its own, so a case rests only on those that it asked."""
    answers: dict[Exists, tuple[bool, Reading]] = {}

    asking = [(access, case, _Answers()) for access, case in cases]
    while asking := [each for each in asking if not weigh(*each)]:
        questions = list({facts.asked[-1] for _, _, facts in asking} - answers.keys())
        for start in range(0, len(questions), _QUESTIONS_AT_ONCE):
            readings = {one: new_reading() for one in questions[start : start + _QUESTIONS_AT_ONCE]}
            found = await _probe(finder, readings)
            rest = [one for one in readings if one not in found]
            asked = await together([_ask(finder, one, readings[one]) for one in rest])
            for question, answer in (*found.items(), *zip(rest, asked, strict=True)):
                readings[question].answered(question.condition, answer)
                answers[question] = answer, readings[question]
        for _, case, facts in asking:
            facts.known[facts.asked[-1]], reading = answers[facts.asked[-1]]
            case.readings += (reading,)


async def _probe(finder: Finder, readings: dict[Exists, Reading]) -> dict[Exists, bool]:
    """The answers that one document or one short page gives, which most are. Takes no task."""
    documents, catalog = finder.documents, finder.catalog
    plans = {}
    for question, reading in readings.items():
        if is_steady(condition := question.condition):
            plan = plan_for(catalog, question.collection, slices(condition), ())
            if plan and len(plan.ids) + len(plan.scans) == 1:
                await reading.add(question.collection, condition)
                plans[question] = plan
    reads: list[Awaitable[Any]] = [
        documents.get(question.collection, plan.ids[0])
        if plan.ids
        else documents.first_page(question.collection, replace(plan.scans[0], limit=_PROBE_PAGE))
        for question, plan in plans.items()
    ]
    found = {}
    for (question, plan), read in zip(plans.items(), await together(reads), strict=True):
        docs = [read] if plan.ids else read
        if any(doc and holds(question.condition, doc) for doc in docs):
            found[question] = True
        elif len(docs) < _PROBE_PAGE:
            found[question] = False
    return found


async def _ask(finder: Finder, question: Exists, reading: Reading) -> bool:
    related = finder.related(reading.add)
    return (await related.evaluate(lambda one, facts: holds(one, {}, facts), [question]))[0]


async def validate(judge: Judge, cases: Sequence[Case]) -> None:
    """Leave each case with a permit first that all its validators accept, or else refuse it."""
    said_no: dict[Case, list[Rule]] = {}
    while cases:
        asked: dict[Validator, tuple[list[tuple[Case, Rule]], list[bytes]]] = {}
        for case in cases:
            permit = case.permits[0]
            if validators := permit.validators:
                call = encode((case.proposal.before, case.draft.for_validator(permit.after)))
                for rule, validator in validators:
                    askers, calls = asked.setdefault(validator, ([], []))
                    askers.append((case, rule))
                    calls.append(call)
        refused: dict[Case, None] = {}
        for validator, (askers, calls) in asked.items():
            if "0" in (verdicts := await judge(validator, calls)):
                for (case, rule), verdict in zip(askers, verdicts, strict=True):
                    if verdict != "1":
                        said_no.setdefault(case, []).append(rule)
                        refused[case] = None
        cases = []
        for case in refused:
            permit, *case.permits = case.permits
            if case.permits:
                cases.append(case)
            elif case.error and case.error.code is Code.VERSION_CONFLICT:
                # As in Horizon: its author must read again, and may then be allowed.
                case.failure = case.error
            else:
                case.failure = validators_refusal(permit, said_no[case])


async def run_checks(judge: Judge, checks: Sequence[Check], cases: Sequence[Case]) -> None:
    """Both the stored document and the new one must pass every named check."""
    for check in checks:
        cases = [case for case in cases if not case.failure]
        sides = [(c, d) for c in cases for d in (c.proposal.before, c.permits[0].after) if d]
        calls = [encode((doc,)) for _, doc in sides]
        verdicts = await judge(check.validator, calls) if calls else ""
        for (case, _), verdict in zip(sides, verdicts, strict=True):
            if verdict != "1":
                case.failure = failed_check(check)
