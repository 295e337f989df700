"""A one-time read, streamed at the reader's pace."""

import time
from collections.abc import Awaitable, Sequence
from contextlib import aclosing

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.read.includes import check_names, widened
from horizon_py.engine.read.joins import Joiner
from horizon_py.engine.read.verdicts import Found, visible_fields
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol import frames
from horizon_py.query.requests import Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc
from horizon_py.rules.judge.access import ReadAccess, Refusal
from horizon_py.rules.judge.reads import authorize_read
from horizon_py.rules.model.masks import ALL
from horizon_py.rules.model.validator import Validator

_ANSWER_SECONDS = 0.25


class _AccessChanged(Exception):
    pass


class Fetch:
    """Reads a page, checks that the user and the rules are still the same, and sends it."""

    __slots__ = (
        "_began",
        "_caller",
        "_finder",
        "_guard",
        "_principal",
        "_read",
        "_reply",
        "_ruleset",
        "_sent",
    )

    def __init__(
        self, finder: Finder, guard: Guard, caller: Caller, read: Read, reply: Reply
    ) -> None:
        self._finder = finder
        self._guard = guard
        self._caller = caller
        self._read = read
        self._reply = reply
        self._sent = False
        self._began = time.monotonic()
        self._principal = caller.principal
        self._ruleset = guard.ruleset

    async def run(self) -> None:
        """Raises `HorizonError`, perhaps after some rows have been sent."""
        if self._read.include:
            check_names(self._read)
        while True:
            try:
                async with self._caller.fetching:
                    return await self._attempt()
            except Refusal as refusal:
                raise self._guard.refuse(refusal, self._principal, self._read) from None
            except _AccessChanged:
                if self._sent:
                    message = "Your permissions changed during this read. Try again."
                    raise HorizonError(Code.ACCESS_CHANGED, message) from None

    def _authorize(self, read: Read) -> ReadAccess:
        self._guard.check(self._caller)
        self._principal = self._caller.principal
        self._ruleset = self._guard.ruleset
        return authorize_read(self._ruleset, self._principal, read)

    async def _attempt(self) -> None:
        read = widened(self._read) if self._read.include else self._read
        access = self._authorize(read)
        joiner = None
        if read.include:
            joiner = Joiner(self._finder, self._guard, self._caller, self._principal)
        selection = Selection.of(read)
        plan = await self._finder.source.ensure(selection, access.wanted)
        if len(plan.ids) == 1 and not plan.scans and not read.aggregate and access.limit != 0:
            # One row needs none of the paging below.
            doc = await self._finder.documents.get(read.collection, plan.ids[0])
            search = self._finder.search(selection, access, self._guard.sandbox)
            found = await search.filter([doc]) if doc and selection.place(doc) else []
            return self._send(await self._release(read, access, found, joiner), complete=True)
        search = await self._finder.start(selection, access, self._guard.sandbox)
        if read.aggregate:
            row = await search.aggregate(read.aggregate)
            await self._release(read, access, [], None)
            return self._send([row], complete=True)
        held: Found = []
        async with aclosing(search.pages(access.limit)) as pages:
            async for found in pages:
                # A page is held back until the next one comes, so that the last says "complete".
                if held:
                    self._send(await self._release(read, access, held, joiner), complete=False)
                held = found
        return self._send(await self._release(read, access, held, joiner), complete=True)

    async def _release(
        self, read: Read, access: ReadAccess, found: Found, joiner: Joiner | None
    ) -> list[Doc]:
        """The rows as the caller may have them at this moment. Send them without waiting."""
        while True:
            if self._reply.congested:
                await self._reply.drained()
            if not access.steady and time.monotonic() - self._began > _ANSWER_SECONDS:
                # A slow read must not outlast the membership that let the read begin.
                search = self._finder.search(Selection.of(read), access, self._guard.sandbox)
                found = await search.filter([doc for doc, _ in found])
            masks = await visible_fields(self._judge, access.checks, found)
            if masks.count(ALL) == len(masks):
                docs = [doc for doc, _ in found]
            else:
                docs = [mask.show(doc) for (doc, _), mask in zip(found, masks, strict=True)]
            if joiner:
                docs = await joiner.join(self._read, docs)
            self._guard.check(self._caller)
            rules_are_same = self._guard.ruleset is self._ruleset
            if not (rules_are_same and self._caller.principal is self._principal):
                if joiner or self._authorize(read) != access:
                    raise _AccessChanged
            elif joiner or not self._reply.congested:
                return docs

    def _judge(self, validator: Validator, calls: Sequence[bytes]) -> Awaitable[str]:
        return self._guard.judge(self._caller, self._principal, validator, calls)

    def _send(self, docs: list[Doc], *, complete: bool) -> None:
        self._sent = True
        self._reply.send(frames.rows(docs, complete=complete))
