"""The second stage of a write: read the stored documents, and work out the new ones."""

from collections import Counter
from collections.abc import Sequence

from horizon_py.engine.write.drafts import Draft
from horizon_py.engine.write.scope import Attempt
from horizon_py.engine.write.work import Decided, Loaded, Work
from horizon_py.errors import Code, HorizonError
from horizon_py.query.values import Doc, identical, time_value
from horizon_py.rules.judge.access import Refusal
from horizon_py.rules.model.conditions import now
from horizon_py.store.transactions import Change

_LONG_RUN = 32


class Guesses:
    """Says which documents are taken to be new, which saves reading them.

    A wrong guess is harmless: the rules refuse it, or the store finds the document there. Either
    way it is then read and judged as any other.
    """

    def __init__(self) -> None:
        self._new_in_a_row: Counter[str] = Counter()

    def are_mostly_new(self, collection: str) -> bool:
        """Whether the latest writes that could have overwritten a document all made one."""
        return self._new_in_a_row[collection] >= _LONG_RUN

    def choose(self, collection: str, drafts: Sequence[Draft]) -> set[Draft]:
        if drafts[0].verb != "insert" and not self.are_mostly_new(collection):
            return set()
        return {draft for draft in drafts if draft.may_guess and "id" in draft.sent}

    def note(self, collection: str, stored: Sequence[Doc | None]) -> None:
        """For documents that were read by a `store` or an `upsert`."""
        run = 0 if any(stored) else self._new_in_a_row[collection] + len(stored)
        self._new_in_a_row[collection] = run


def missing() -> HorizonError:
    return HorizonError(Code.DOCUMENT_MISSING, "The document was missing.")


async def load(
    attempt: Attempt, drafts: Sequence[Draft], guessed: set[Draft], guesses: Guesses
) -> list[Loaded | Decided]:
    """The drafts have one verb, and distinct ids. Those that are `guessed` are not read."""
    documents, collection, access = (
        attempt.scope.finder.documents,
        attempt.collection,
        attempt.access,
    )
    since = documents.store.history.now
    # The journal takes a change on trust, so there even a new id is read: that read fails if the
    # table is out of reach, while nothing has been committed yet.
    reads_all = documents.store.trusts_reads
    wanted = [
        draft
        for draft in drafts
        if draft not in guessed and (reads_all or "id" in draft.sent) and draft.rules(access)
    ]
    stored: dict[Draft, Doc | None] = {}
    if wanted:
        docs = await documents.get_each(collection, [draft.id for draft in wanted])
        stored = dict(zip(wanted, docs, strict=True))
        if drafts[0].verb in ("store", "upsert"):
            guesses.note(collection, docs)
    moment = time_value(attempt.scope.time or now())
    return [_open(attempt, draft, Work(since), stored.get(draft), moment) for draft in drafts]


def _open(
    attempt: Attempt, draft: Draft, work: Work, stored: Doc | None, moment: Doc
) -> Loaded | Decided:
    if not (rules := draft.rules(attempt.access)):
        return Decided(draft, work, Refusal())
    if "id" in draft.sent:
        work.rows_read.add((attempt.collection, draft.key))
    if stored is None and draft.verb in ("update", "replace"):
        return Decided(draft, work, missing())
    if stored is None and draft.verb == "remove":
        # As in Horizon: it is gone already, unless a validator needs it to judge by.
        needs_it = all(rule.validator for rule in rules)
        return Decided(draft, work, missing() if needs_it else Change(None, None))
    if draft.hook_result and identical(draft.hook_result[0].old, stored):
        moment = draft.hook_result[1]  # So that the hook is given the same, and need not run again.
    return Loaded(draft, work, rules, *draft.propose(stored, moment))
