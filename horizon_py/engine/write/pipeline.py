"""One attempt at some documents, through all the stages of a write. Read this first."""

from collections.abc import Awaitable, Sequence
from typing import TypeAlias

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.write.authorize import authorize
from horizon_py.engine.write.commit import Standing, commit_into, run_after_hooks, submission_of
from horizon_py.engine.write.constrain import constrain
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.drafts import Draft
from horizon_py.engine.write.finishing import Finisher
from horizon_py.engine.write.grounds import Grounds
from horizon_py.engine.write.hooks import NO_HOOKS, Hooks, OpenHook, run_hooks
from horizon_py.engine.write.load import Guesses, load
from horizon_py.engine.write.scope import Attempt, Scope
from horizon_py.engine.write.work import Decided, Work
from horizon_py.errors import HorizonError
from horizon_py.rules.judge.access import Refusal
from horizon_py.rules.judge.writes import WriteAccess, authorize_write
from horizon_py.store.transactions import Change, Conflict, Outcome, Status

Result: TypeAlias = Change | HorizonError | Refusal | Conflict | None
"""What has come of a draft. None if nothing has, through no rival's fault: just try it again."""


class Pipeline:
    """The stages, and what all writes of one gateway share."""

    def __init__(self, finder: Finder, guard: Guard, open_hook: OpenHook) -> None:
        self.finder = finder
        self.guard = guard
        self.hooks: dict[str, Hooks] = {}
        """By collection. It may be changed or replaced at any time."""
        self.guesses = Guesses()
        self.finisher = Finisher(finder, guard, lambda: self.links, self._announce)
        self._open_hook = open_hook
        self._links = Links({})

    @property
    def links(self) -> Links:
        """The constraints in the store, which bind whether or not the rules are enforced."""
        constraints = self.finder.catalog.stored_rules.constraints
        if self._links.constraints is not constraints:
            self._links = Links(constraints)
        return self._links

    def access(self, scope: Scope, caller: Caller, collection: str, verb: str) -> WriteAccess:
        """Raises `Refusal` if the rules could allow no document, or `HorizonError`."""
        self.guard.check(caller)
        principal = scope.enclosing.principal_of(caller) if scope.enclosing else caller.principal
        if principal is None:
            raise Refusal("the transaction has removed its own user")
        return authorize_write(self.guard.ruleset, principal, collection, verb)

    async def attempt(
        self, scope: Scope, caller: Caller, collection: str, drafts: Sequence[Draft], in_order: bool
    ) -> list[Result]:
        """The drafts have one verb and distinct ids. It may give results for only the first few.

        Raises `HorizonError` or `Refusal` for what fails them all.
        """
        if self.finisher.must_prepare and not (scope.enclosing and scope.enclosing.is_rehearsal):
            await self.finisher.prepare()
        standing = Standing.of(self.guard, caller)
        access = self.access(scope, caller, collection, drafts[0].verb)
        attempt = Attempt(scope, self.guard, caller, collection, access, self.links, in_order)
        hooks = self.hooks.get(collection, NO_HOOKS)
        guessed = (
            self.guesses.choose(collection, drafts) if _may_guess(attempt, hooks, drafts) else set()
        )

        loaded = await load(attempt, drafts, guessed, self.guesses)
        allowed = await authorize(attempt, loaded)
        if guessed and in_order and len(drafts) > 1 and any(case.work.checks for case in allowed):
            return _without_guesses(drafts)  # Each must know what those before it overwrite.
        if hooks.before:
            allowed = await run_hooks(attempt, hooks, allowed, self._open_hook)
        decided = await constrain(attempt, allowed, has_hooks=hooks.before is not None)
        if self.hooks and (grounds := Grounds.of(attempt)):
            decided = [await _if_sound(grounds, case, hooks) for case in decided]
        return await self._commit(attempt, standing, decided, guessed)

    def submit(
        self, standing: Standing, works: Sequence[Work], began: float
    ) -> Awaitable[list[Outcome]]:
        """Hand whole transactions to the store."""
        committer = self.finder.documents.committer
        return committer.submit(*submission_of(standing, works, began, self._announce))

    async def _commit(
        self, attempt: Attempt, standing: Standing, cases: list[Decided], guessed: set[Draft]
    ) -> list[Result]:
        """A failure is committed too, without changes: the state it rests on must be real."""
        if unready := [case for case in cases if _is_unready(case, guessed)]:
            for case in unready:
                case.draft.may_guess = False
            # Those after it must not overtake it, so they wait for the next attempt.
            if not (cases := cases[: cases.index(unready[0])]):
                return [unready[0].verdict if isinstance(unready[0].verdict, Conflict) else None]
        works = [case.work for case in cases]
        outcomes: Sequence[Outcome]
        if enclosing := attempt.scope.enclosing:
            outcomes = await commit_into(enclosing.work, attempt, works)
        elif len(works) == 1 and _rests_on_one_read(works[0]):
            outcomes = [standing.outdated() or Status.COMMITTED]
        else:
            for work in works[1:]:
                work.follows = attempt.in_order
            outcomes = await self.submit(standing, works, attempt.scope.contender.began)
            if any(work.cascade_rows for work in works):
                await self.finisher.wait_a_while(works)
        return [_result(c, o, c.draft in guessed) for c, o in zip(cases, outcomes, strict=False)]

    def _announce(self, work: Work) -> None:
        if self.hooks:
            run_after_hooks(self.hooks, work)
        if work.cascade_rows:
            self.finisher.take_up(work)


def _may_guess(attempt: Attempt, hooks: Hooks, drafts: Sequence[Draft]) -> bool:
    """Whether the store would find a wrong guess out, and nothing else would come of one."""
    if attempt.scope.enclosing or attempt.scope.finder.documents.store.trusts_reads:
        return False
    # Under constraints, each document of a list must know what those before it overwrite.
    is_list = attempt.in_order and len(drafts) > 1
    return not (hooks.before or (is_list and attempt.collection in attempt.links.involved))


def _without_guesses(drafts: Sequence[Draft]) -> list[Result]:
    for draft in drafts:
        draft.may_guess = False
    return []


async def _if_sound(grounds: Grounds, case: Decided, hooks: Hooks) -> Decided:
    """A hook may count on the constraints, for what it reads and for the row that it acts on.

    So no later write or cascade may take an unsound row away, and leave what its hook has done.
    """
    work = case.work
    if not (hooks.before or work.cascade_rows):
        return case
    fault = await grounds.fault(work.rows_read, work.checks if hooks.before else ())
    return Decided.failed(case, fault) if fault else case


def _is_unready(case: Decided, guessed: set[Draft]) -> bool:
    """Whether it must wait, or has failed in a way that a wrong guess may be to blame for."""
    if isinstance(case.verdict, Change | Conflict):
        return isinstance(case.verdict, Conflict)
    is_judged_as_new = case.draft.verb == "insert" and isinstance(case.verdict, Refusal)
    return case.draft in guessed and not is_judged_as_new


def _rests_on_one_read(work: Work) -> bool:
    """Then its failure was right when that read was made, which is all that it needs."""
    return not (work.changes or work.checks) and len(work.rows_read) <= 1


def _result(case: Decided, outcome: Outcome, was_guessed: bool) -> Result:
    if isinstance(outcome, Status):
        return case.verdict if outcome is Status.COMMITTED else None
    if isinstance(outcome, Conflict) and was_guessed:
        case.draft.may_guess = False
        return None
    return outcome
