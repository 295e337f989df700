"""The fifth stage of a write: its shape, its cascade, and what must hold at the end."""

import time
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.grants import account_id, mark_removed
from horizon_py.engine.state.tasks import together
from horizon_py.engine.write.constraints.cascades import Allowance, Cascade
from horizon_py.engine.write.constraints.checking import Violation, first_violations
from horizon_py.engine.write.constraints.faults import misshapen
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.drafts import Draft, versioned
from horizon_py.engine.write.scope import Attempt
from horizon_py.engine.write.work import Allowed, Cause, Decided, Work
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol.frames import encode
from horizon_py.query.keys import id_key
from horizon_py.store.base import LOGINS, USERS
from horizon_py.store.transactions import Change, Conflict

_BYTES_AT_ONCE = 4 * 1024 * 1024


async def constrain(
    attempt: Attempt, cases: Sequence[Allowed | Decided], *, has_hooks: bool
) -> list[Decided]:
    """It may stop early, and leave the other cases to the next attempt.

    With `has_hooks`, the cases may change other collections too.
    """
    decided: list[Decided] = []
    size = 0
    for given in cases:
        decided.append(_shape(attempt, given) if isinstance(given, Allowed) else given)
        if (size := size + given.work.size + given.work.old_size) > _BYTES_AT_ONCE:
            break
    if decided and decided[0].draft.verb == "remove":
        decided = await _cascade(attempt, decided)
        await end_logins(attempt.scope.finder, [case.work for case in decided])
    if not (attempt.scope.is_final and (has_hooks or attempt.collection in attempt.links.involved)):
        return decided
    works = [case.work for case in decided if case.work.changes]
    if violations := await finish(attempt.scope.finder, attempt.links, works):
        for number, case in enumerate(decided):
            if found := violations.get(case.work):
                waits = found.passes and attempt.scope.enclosing is None
                decided[number] = Decided.failed(case, Conflict(None) if waits else found.error)
    return decided


async def finish(finder: Finder, links: Links, works: Sequence[Work]) -> Mapping[Work, Violation]:
    """Make whole transactions ready to commit. Gives what is wrong with those that are not."""
    violations = await first_violations(finder, links, {work: work.changes for work in works})
    for work in works:
        if work not in violations:
            work.drop_empty_changes()
    return violations


async def end_logins(finder: Finder, works: Sequence[Work]) -> None:
    """Of the users whom these remove, in the same commit, even if that makes the user again.

    So no kill can leave a token that counts for the id's next user. Without transactions, gateways
    do that when they hear of the removal.
    """
    removed = [
        (work, place, old["id"])
        for work in works
        for place, (old, new) in work.changes.items()
        if place[0] == USERS and old and not new
    ]
    if not (removed and finder.documents.store.has_transactions):
        return
    accounts = await finder.documents.get_each(LOGINS, [account_id(id) for _, _, id in removed])
    for (work, user, id), account in zip(removed, accounts, strict=True):
        place = LOGINS, id_key(account_id(id))
        if (marked := mark_removed(account, id, time.time())) != account:
            work.rows_read.add(place)
            work.change(place, Change(account, marked), work.causes[user])
            work.cascade_rows += 1


def _cause(attempt: Attempt, draft: Draft) -> Cause:
    first = attempt.scope.first_document
    return Cause(attempt.caller, None if first is None else first + draft.number)


def _shape(attempt: Attempt, case: Allowed) -> Decided:
    draft, work, collection = case.draft, case.work, attempt.collection
    before, after = case.change
    constraints = attempt.links.constraints.get(collection)
    if after and constraints and (fault := constraints.shape_fault(after)):
        return Decided.failed(case, misshapen(collection, fault))
    change, size = versioned(before, after), draft.size
    if after and (before or case.is_hooked):
        size = len(encode(change.new))
        if size > (most := attempt.scope.finder.limits.max_message_size):
            message = f"The document would be larger than {most} bytes."
            return Decided.failed(case, HorizonError(Code.MESSAGE_TOO_LARGE, message))
    work.size += size
    if before:
        work.old_size += len(encode(before))
    cause = _cause(attempt, draft)
    for place, by_hook in work.causes.items():
        work.causes[place] = replace(by_hook, document=cause.document)
    work.change((collection, draft.key), change, cause)
    return Decided(draft, work, change)


async def _cascade(attempt: Attempt, cases: list[Decided]) -> list[Decided]:
    scope, collection = attempt.scope, attempt.collection
    removals = [case for case in cases if (collection, case.draft.key) in case.work.changes]
    if not (removals and attempt.links.leaves_work(collection)):
        return cases
    # The first has an allowance to itself. The others share one, which bounds the attempt, and
    # one of them that runs out is left for the next attempt, where it may be the first.
    own, shared = Allowance.whole(), Allowance.whole()
    if scope.enclosing and not scope.is_final:
        own.rows -= scope.enclosing.work.cascade_rows
        own.size -= scope.enclosing.work.old_size
        shared = own
    ends = await together(
        [
            Cascade(scope.finder, attempt.links, case.work, _cause(attempt, case.draft)).follow(
                {collection: [case.draft.id]}, shared if number else own
            )
            for number, case in enumerate(removals)
        ]
    )
    followed = {case for number, case in enumerate(removals) if ends[number] or not number}
    for number, case in enumerate(cases):
        if (collection, case.draft.key) in case.work.changes and case not in followed:
            return cases[:number]
    return cases
