"""One write request, from its drafts to a result for each document.

Its documents are tried many at a time, and committed in their order up to the first that has a
conflict. That one and the rest are tried again.
"""

import asyncio
from collections.abc import Sequence

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.drafts import Draft
from horizon_py.engine.write.pipeline import Pipeline, Result
from horizon_py.engine.write.returning import as_readable
from horizon_py.engine.write.scope import Scope
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol import frames
from horizon_py.query.requests import Write
from horizon_py.query.values import VERSION, Doc
from horizon_py.rules.judge.access import Refusal
from horizon_py.rules.judge.writes import WriteAccess
from horizon_py.store.transactions import Change, Conflict

BULKY_BYTES = 512 * 1024

_DOCUMENTS_AT_ONCE = 500


class WriteRequest:
    __slots__ = (
        "_conflict",
        "_pending",
        "_pipeline",
        "_removed",
        "caller",
        "made",
        "results",
        "write",
    )

    def __init__(self, pipeline: Pipeline, caller: Caller, write: Write) -> None:
        self._pipeline = pipeline
        self.caller = caller
        self.write = write
        self.results: list[Doc] = [{}] * len(write.data)
        """As the client gets them."""
        self.made: list[tuple[Draft, Change]] = []
        self._pending: list[Draft] | None = None
        """The drafts that have no result yet. None until they have been drafted."""
        self._conflict: Conflict | None = None
        """Why the first of those lost its last attempt."""
        self._removed: set[bytes] = set()

    @property
    def is_finished(self) -> bool:
        return self._pending == []

    async def run(self, scope: Scope) -> None:
        """Give every document its result. Raises `HorizonError` if the whole request fails.

        It stops short if that makes its transaction too large, which then fails.
        """
        if self._pending is None:
            await self._draft_all(scope)
        window = _DOCUMENTS_AT_ONCE
        while self._pending and not scope.passed_limit():
            await scope.budget.pace.pause()
            drafts = _distinct_start(self._pending, window)
            try:
                if conflict := self._conflict:
                    self._conflict = None
                    await scope.contender.lost(conflict)
                results = await self._pipeline.attempt(
                    scope, self.caller, self.write.collection, drafts, in_order=True
                )
            except (HorizonError, Refusal) as error:
                results = [error] * len(drafts)
            if done := self.take(drafts, results):
                if scope.enclosing is None:
                    scope.contender.progressed()
                # Where each document rests on the one before it, judging many at once is wasted.
                window = min(2 * done, _DOCUMENTS_AT_ONCE)
            elif self._conflict:
                window = 1

    def draft_at_once(self, access: WriteAccess) -> Draft | None:
        """For a request of one small document. None if something is wrong, which `run` reports."""
        write = self.write
        try:
            draft = Draft(write.verb, 0, write.data[0], self._pipeline.finder.limits)
        except HorizonError:
            return None
        if not draft.rules(access):
            return None
        self._pending = [draft]
        return draft

    def take(self, drafts: Sequence[Draft], results: Sequence[Result]) -> int:
        """Note what has come of the first pending drafts. Gives how many now have their result."""
        left: list[Draft] = []
        for draft, result in zip(drafts, results, strict=False):
            if result is None or isinstance(result, Conflict):
                self._conflict = self._conflict if left else result
                left.append(draft)
            else:
                self.results[draft.number] = self._result_of(draft, result)
        done = len(results) - len(left)
        if self._pending:
            self._pending[: len(results)] = left
        if done:
            self._conflict = None  # Most likely it lost to an earlier document of its own request.
        return done

    async def add_documents(self, finder: Finder) -> None:
        """For `returning`: put into each result its document, as the caller may read it."""
        stored = [(draft, change.new) for draft, change in self.made if change.new]
        guard, collection = self._pipeline.guard, self.write.collection
        for start in range(0, len(stored), _DOCUMENTS_AT_ONCE):
            some = stored[start : start + _DOCUMENTS_AT_ONCE]
            docs, sent = [doc for _, doc in some], [draft.sent for draft, _ in some]
            shown = await as_readable(finder, guard, self.caller, collection, docs, sent)
            for (draft, _), doc in zip(some, shown, strict=True):
                if doc is not None:
                    self.results[draft.number]["doc"] = doc

    async def _draft_all(self, scope: Scope) -> None:
        write, access = self.write, self._access(scope)
        drafts: list[Draft] = []
        for start in range(0, len(write.data), _DOCUMENTS_AT_ONCE):
            if write.size > BULKY_BYTES:
                # Checking millions of values takes seconds, and a thread shares them with the loop.
                drafts += await asyncio.to_thread(self._draft_some, access, start)
            else:
                await scope.budget.pace.pause()
                drafts += self._draft_some(access, start)
        catalog = scope.finder.catalog
        if self._admit(access, drafts) and write.collection not in catalog.metadata.collections:
            await catalog.ensure_collection(write.collection)

    def _draft_some(self, access: WriteAccess, start: int) -> list[Draft]:
        write, limits, drafts = self.write, self._pipeline.finder.limits, []
        for number, doc in enumerate(write.data[start : start + _DOCUMENTS_AT_ONCE], start):
            try:
                drafts.append(draft := Draft(write.verb, number, doc, limits))
                draft.rules(access)
            except HorizonError as error:
                self.results[number] = frames.failure(error)
        return drafts

    def _admit(self, access: WriteAccess, drafts: list[Draft]) -> list[Draft]:
        if drafts and not any(draft.rules(access) for draft in drafts):
            raise self._report(Refusal(), drafts[0])
        self._pending = list(drafts)
        return drafts

    def _access(self, scope: Scope) -> WriteAccess:
        pipeline, write = self._pipeline, self.write
        try:
            return pipeline.access(scope, self.caller, write.collection, write.verb)
        except Refusal as refusal:
            raise pipeline.guard.refuse(refusal, self.caller.principal, write) from None

    def _result_of(self, draft: Draft, result: Change | HorizonError | Refusal) -> Doc:
        if isinstance(result, Change):
            if (doc := result.new or result.old) is None:
                return {"id": draft.id}
            self.made.append((draft, result))
            if result.new is None:
                self._removed.add(draft.key)
            return {"id": doc["id"], VERSION: doc[VERSION]} if VERSION in doc else {"id": doc["id"]}
        if isinstance(result, Refusal):
            return frames.failure(self._report(result, draft))
        if result.code is Code.DOCUMENT_MISSING and draft.key in self._removed:
            return {"id": draft.id}  # As in Horizon, a request may name a document twice.
        return frames.failure(result)

    def _report(self, refusal: Refusal, draft: Draft) -> HorizonError:
        write = Write(self.write.collection, draft.verb, [draft.sent])
        return self._pipeline.guard.refuse(refusal, self.caller.principal, write)


def _distinct_start(drafts: list[Draft], most: int) -> list[Draft]:
    """The first few, up to one that repeats an id, since writes to a document keep their order."""
    start: dict[bytes, Draft] = {}
    size = 0
    for draft in drafts[:most]:
        if draft.key in start or size > BULKY_BYTES:
            break
        start[draft.key] = draft
        size += draft.size
    return list(start.values())
