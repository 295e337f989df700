"""The fourth stage of a write: the project's `before_write` hooks."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Final, NamedTuple, TypeAlias

from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.scope import Attempt
from horizon_py.engine.write.work import Allowed, Decided, Work
from horizon_py.errors import Code, HorizonError, internal_error, no_transactions
from horizon_py.protocol.limits import Limits
from horizon_py.query.documents import clean
from horizon_py.query.merge import check_operators, merge
from horizon_py.query.values import Doc, Json, identical, is_object, same
from horizon_py.store.transactions import Change

if TYPE_CHECKING:
    from horizon_py.engine.write.transaction import OpenTransaction

log = logging.getLogger(__name__)

BeforeWrite: TypeAlias = Callable[
    [Caller, Doc | None, Doc | None, "OpenTransaction | None"], Awaitable[Doc | None]
]
AfterWrite: TypeAlias = Callable[[Caller, Doc | None, Doc | None], None]
OpenHook: TypeAlias = Callable[[Attempt, Work], "OpenTransaction"]
"""Makes the transaction through which a hook adds to its write's work."""


class Hooks(NamedTuple):
    """One collection's hooks. Each gets the writer and both documents, and must change neither."""

    before: BeforeWrite | None = None
    """Gives the document to store, or raises `HorizonError`. It may run again for one write."""
    after: AfterWrite | None = None
    """Called once for each commit. It must not wait: it starts a task for what takes time."""
    atomic: bool = False
    """Whether `before` is given the write's transaction even if that is a plain write's."""


NO_HOOKS: Final = Hooks()


async def run_hooks(
    attempt: Attempt,
    hooks: Hooks,
    cases: Sequence[Allowed | Decided],
    open_transaction: OpenHook,
) -> list[Allowed | Decided]:
    """It may stop early, and leave the other cases to the next attempt."""
    if (hook := hooks.before) is None:
        return list(cases)
    is_atomic = hooks.atomic or attempt.scope.enclosing is not None
    # A hook must not run for a write that an earlier one is about to forbid.
    one_by_one = any(c.collection == attempt.collection for case in cases for c in case.work.checks)
    done: list[Allowed | Decided] = []
    with attempt.scope.contender.running_code():
        for case in cases:
            if isinstance(case, Decided):
                done.append(case)
                continue
            try:
                if not is_atomic:
                    after = await _run_alone(attempt, hook, case)
                elif attempt.scope.finder.documents.store.has_transactions:
                    async with open_transaction(attempt, case.work) as transaction:
                        after = await _run(attempt, hook, case, transaction)
                else:
                    raise no_transactions()
                change = Change(case.change.old, after)
                done.append(Allowed(case.draft, case.work, change, case.now, is_hooked=True))
            except HorizonError as error:
                done.append(Decided.failed(case, error))
            # The next hook will most likely read what this one has written, such as a counter.
            if one_by_one or case.work.changes:
                break
    return done


async def _run_alone(attempt: Attempt, hook: BeforeWrite, case: Allowed) -> Doc | None:
    """Once for the same documents: one that changes what the rules read would run for ever."""
    draft = case.draft
    if not (draft.hook_result and all(map(identical, draft.hook_result[0], case.change))):
        draft.hook_result = case.change, case.now, await _run(attempt, hook, case, None)
    return draft.hook_result[2]


async def _run(
    attempt: Attempt, hook: BeforeWrite, case: Allowed, transaction: "OpenTransaction | None"
) -> Doc | None:
    before, after = case.change
    try:
        made = await hook(attempt.caller, before, after, transaction)
    except HorizonError:
        raise
    except Exception:
        log.exception("A before_write hook failed")
        raise internal_error() from None
    return after and _storable(made, after, case.now, attempt.scope.finder.limits)


def _storable(made: Json, given: Doc, now: Doc, limits: Limits) -> Doc:
    if not is_object(made):
        raise HorizonError(Code.BAD_DOCUMENT, "A before_write hook gave no document.")
    doc: Doc = clean(made, limits.max_nesting)
    if not same(doc.get("id", given["id"]), given["id"]):
        raise HorizonError(Code.BAD_DOCUMENT, "A before_write hook changed the document's id.")
    if check_operators(doc, merging=False):
        doc = merge({}, doc, now)
    return doc | {"id": given["id"]}
