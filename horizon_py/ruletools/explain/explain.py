"""Why a request is allowed or refused.

The verdict comes from running the request on the engine with nothing committed. The details come
from the functions that the engine itself calls.
"""

import asyncio
import dataclasses
from collections import Counter
from collections.abc import Iterator

from msgspec.structs import replace

from horizon_py.engine.engine import Engine
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.read.includes import outer_values, read_for, widened
from horizon_py.engine.write.drafts import Draft
from horizon_py.errors import Code, HorizonError, quote, unavailable
from horizon_py.query.documents import clean
from horizon_py.query.plans import is_id
from horizon_py.query.requests import Invocation, Read, Write
from horizon_py.query.values import Doc, Json, time_value
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.judge.access import Refusal
from horizon_py.rules.judge.nearest import compare_rules
from horizon_py.rules.judge.writes import Permit, Proposal, WriteAccess
from horizon_py.rules.model.binding import bind_user
from horizon_py.rules.model.conditions import Known, now
from horizon_py.rules.model.masks import ALL
from horizon_py.rules.model.principal import ADMIN, Principal
from horizon_py.rules.model.templates import Difference
from horizon_py.rules.model.validator import Validator
from horizon_py.ruletools.attempt import ALLOWED, Outcome, attempt
from horizon_py.ruletools.explain.dry_run import DryRun
from horizon_py.ruletools.explain.explanation import Explanation, RuleMatch
from horizon_py.ruletools.explain.reading import describe_read
from horizon_py.ruletools.printing import (
    condition_text,
    count_text,
    mask_text,
    path_text,
    unversioned,
    value_text,
)
from horizon_py.ruletools.request_syntax import ClientTransaction, Request, parse_client_request
from horizon_py.store.base import USERS, Change

__all__ = ["Explanation", "explain", "find_principal"]

_MOST_ROWS = 5
_MOST_DOCUMENTS = 20
_MOST_OUTER_ROWS = 10
_LONGEST_VALUE = 300
_NOT_ENFORCED = (
    "Permissions are off, so the server allows this. Shown is what the stored rules say."
)


async def find_principal(
    engine: Engine, user_id: Json, provider: Json = None, claims: Doc | None = None
) -> Principal:
    """A stored user, or a visitor for None. Raises `HorizonError` if there is no such user."""
    if user_id is None:
        return Principal(None)
    user_id, provider, claims = clean([user_id, provider, claims], engine.limits.max_nesting)
    user = await engine.documents.get(USERS, user_id) if is_id(user_id) else None
    if user is None:
        raise HorizonError(Code.BAD_REQUEST, f"There is no user with the id {quote(user_id)}.")
    return Principal(user, provider, claims, await engine.callers.login_of(user_id))


async def explain(engine: Engine, principal: Principal, request_text: str) -> Explanation:
    """Writes nothing. Raises `HorizonError` if the text is not a well-formed request."""
    # The text is JavaScript, which may run for a second.
    request = await asyncio.to_thread(
        parse_client_request, request_text, principal.id, engine.limits
    )
    if not engine.ready:
        raise unavailable()
    found = await _explain(engine, principal, request)
    if engine.catalog.ruleset is not engine.catalog.stored_rules:
        found.notes.insert(0, _NOT_ENFORCED)
    return found


async def _explain(engine: Engine, principal: Principal, request: Request) -> Explanation:
    run = DryRun(engine)
    rules, outcome = await _match_and_attempt(run, principal, request)
    verdicts = outcome.verdicts(request)
    found = Explanation(
        verdicts[0] if len(set(verdicts)) == 1 else "mixed",
        principal.id,
        list(run.finder.catalog.ruleset.groups_of(principal)),
        reasons=outcome.messages(request),
        rules=rules,
        validators=[_tally(validator, counts) for validator, counts in run.verdicts.items()],
    )
    if isinstance(request, Write):
        found.result = list(_write_result(outcome, verdicts))
        if request.collection in engine.writes.hooks:
            found.notes.append("The collection's hooks did not run.")
        if len(request.data) > _MOST_DOCUMENTS:
            found.notes.append(f"Only the first {_MOST_DOCUMENTS} documents are shown in detail.")
    elif isinstance(request, ClientTransaction):
        found.result = [] if outcome.error else list(_transaction_result(outcome))
        if any(write.collection in engine.writes.hooks for write in request.writes):
            found.notes.append("The collections' hooks did not run.")
        if len(request.writes) > _MOST_DOCUMENTS or len(outcome.changes) > _MOST_DOCUMENTS:
            found.notes.append(f"Only the first {_MOST_DOCUMENTS} writes are shown in detail.")
    elif isinstance(request, Invocation):
        found.notes.append("Only the rules were asked. The function did not run.")
    else:
        found.result = [] if outcome.error else list(_read_result(request, outcome))
        await describe_read(run.finder, run.guard, principal, request, found)
        if request.include:
            await _explain_includes(engine, principal, request, found)
    return found


async def _match_and_attempt(
    run: DryRun, principal: Principal, request: Request
) -> tuple[list[RuleMatch], Outcome]:
    if not isinstance(request, ClientTransaction):
        rules = await _match_rules(run.finder, principal, request)
        return rules, await attempt(run.finder, run.guard, principal, request, _MOST_ROWS)
    rules = []

    async def match_write(finder: Finder, number: int) -> None:
        """With the rows as the earlier writes have left them."""
        if number < _MOST_DOCUMENTS:
            matches = await _match_rules(finder, principal, request.writes[number])
            # One that is allowed needs no list of all the rules that are for something else.
            for match in [match for match in matches if match.matches] or matches:
                rules.append(dataclasses.replace(match, text=f"(write {number + 1}) {match.text}"))

    return rules, await attempt(run.finder, run.guard, principal, request, None, match_write)


async def _explain_includes(
    engine: Engine, principal: Principal, read: Read, found: Explanation
) -> None:
    """Each for the first row that asks it, or for the first that makes it fail."""
    run, alone = DryRun(engine), replace(widened(read), include=None)
    rows = (await attempt(run.finder, run.guard, principal, alone, _MOST_OUTER_ROWS)).data
    for name, include in (read.include or {}).items():
        asked = [values for row in rows if (values := outer_values(include, row)) is not None]
        for values in asked[: 1 if found.verdict == ALLOWED else None]:
            inner = await _explain(engine, principal, read_for(include, values, engine.limits))
            given = [f"{path_text(path)} is {_short(value)}" for path, value in values.items()]
            inner.notes += [f"For a row whose {' and '.join(given)}."] if given else []
            if name not in found.includes or inner.verdict != ALLOWED:
                found.includes[name] = inner
            if inner.verdict != ALLOWED:
                break
        if not asked:
            found.notes.append(f"No row asks for {quote(name)}, so the rules did not judge it.")


async def _match_rules(
    finder: Finder, principal: Principal, request: Read | Write | Invocation
) -> list[RuleMatch]:
    ruleset = finder.catalog.ruleset
    if not isinstance(request, Write):
        compared = compare_rules(ruleset, principal, request)
        return [_match(rule, difference, principal) for rule, difference in _in_order(compared)]
    matches = []
    for place, doc in enumerate(request.data[:_MOST_DOCUMENTS]):
        try:
            draft = Draft(request.verb, place, doc, finder.limits)
        except HorizonError:
            continue  # No rule gets to see it. The trial reports why.
        single = Write(request.collection, request.verb, [draft.sent])
        number = place + 1 if len(request.data) > 1 else None
        for rule, difference in _in_order(compare_rules(ruleset, principal, single)):
            match = _match(rule, difference, principal)
            holds, text = match.matches, match.text
            if holds and not rule.deny:
                objection = await _objection(finder, principal, single, draft, rule)
                holds, text = not objection, f"covers it, but {objection}" if objection else text
            matches.append(RuleMatch(rule.label, holds, rule.deny, text, number))
    return matches


def _in_order(
    compared: list[tuple[Rule, Difference | None]],
) -> list[tuple[Rule, Difference | None]]:
    """The rules that cover it, and then the nearest misses."""
    return sorted(compared, key=lambda pair: (1, -pair[1].nearness) if pair[1] else (0, 0))


def _match(rule: Rule, difference: Difference | None, principal: Principal) -> RuleMatch:
    if difference:
        return RuleMatch(rule.label, False, rule.deny, f"does not match: {difference.text}")
    if rule.deny and ADMIN in principal.groups:
        return RuleMatch(rule.label, False, True, "is a deny rule, which does not bind admins")
    terms = [
        f"{key} {condition_text(bind_user(condition, principal, allowing=not rule.deny))}"
        for key, condition in (("where", rule.where), ("check", rule.check))
        if key in rule.spec
    ]
    if rule.fields != ALL:
        terms.append(f"fields {mask_text(rule.fields)}")
    if rule.on:
        terms.append(f"on {', '.join(sorted(rule.on))}")
    if rule.limit is not None:
        terms.append(f"limit {rule.limit}")
    if rule.aggregate and "aggregate" in rule.spec:
        terms.append(f"aggregate {', '.join(sorted(rule.aggregate))}")
    if rule.validator:
        terms.append("has a validator")
    text = ("denies" if terms else "denies it") if rule.deny else "covers it"
    return RuleMatch(rule.label, True, rule.deny, f"{text}: {'; '.join(terms)}" if terms else text)


async def _objection(
    finder: Finder, principal: Principal, write: Write, draft: Draft, rule: Rule
) -> str | None:
    """What keeps a covering rule from allowing the document, apart from its validator."""
    try:
        access = WriteAccess(finder.catalog.ruleset, principal, write.collection, write.verb)
        before = None
        if "id" in draft.sent and draft.verb != "insert":
            before = await finder.documents.get(write.collection, draft.id)
        if before is None and draft.verb == "remove":
            return None
        proposal, _ = draft.propose(before, time_value(now()))

        def permits(proposal: Proposal, known: Known) -> list[Permit] | Refusal:
            return access.permits([rule], proposal, known)

        (verdict,) = await finder.related().evaluate(permits, [proposal])
    except Refusal as refusal:
        verdict = refusal
    except HorizonError:
        return None  # The write fails before this rule is asked. The trial reports why.
    if not isinstance(verdict, Refusal):
        return None
    return (verdict.reason or "does not allow it").removeprefix(f"{rule.label} ")


def _tally(validator: Validator, verdicts: Counter[str]) -> str:
    words = {"1": "said yes to", "0": "no to" if verdicts["1"] else "said no to"}
    if validator.denying:
        words = {"1": "let pass", "0": "denied"}
    said = [
        f"{word} {count_text(verdicts[v], 'document')}" for v, word in words.items() if verdicts[v]
    ]
    return f"{validator.label} {' and '.join(said)}"


def _read_result(read: Read, outcome: Outcome) -> Iterator[str]:
    if read.aggregate:
        yield _short(outcome.data[0]["value"])
        return
    yield count_text(outcome.count, "row") + (
        ", starting with" if outcome.count > _MOST_ROWS else ""
    )
    yield from map(_document, outcome.data)


def _write_result(outcome: Outcome, verdicts: list[str]) -> Iterator[str]:
    if len(set(verdicts)) > 1:
        yield ", ".join(verdicts[:_MOST_DOCUMENTS])
    yield from (_change(change) for _, change in outcome.changes[:_MOST_DOCUMENTS])
    if not outcome.changes and ALLOWED in verdicts:
        yield "would change nothing: there is no such document"


def _transaction_result(outcome: Outcome) -> Iterator[str]:
    for collection, change in outcome.changes[:_MOST_DOCUMENTS]:
        yield f"{_change(change)} in {collection}"
    if not outcome.changes:
        yield "would change nothing"


def _change(change: Change) -> str:
    action = "create" if change.old is None else "remove" if change.new is None else "store"
    return f"would {action} {_document(change.new or change.old or {})}"


def _document(doc: Doc) -> str:
    return _short(unversioned(doc))


def _short(value: Json) -> str:
    text = value_text(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
