"""A one-time read, streamed at the reader's pace."""

import time
from contextlib import aclosing, closing

from horizon_py.engine.read import includes
from horizon_py.engine.read.door import Door, Found
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.read.joins import Joiner
from horizon_py.engine.read.search import Search
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol import frames
from horizon_py.query.requests import Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc
from horizon_py.rules.judge.access import ReadAccess, Refusal

_ANSWER_SECONDS = 0.25


class _AccessChanged(Exception):
    pass


class Fetch:
    """Reads a page, takes it through the door, and sends it.

    `await Fetch(finder, guard, caller, read).rows()` gives the rows as values instead.
    """

    __slots__ = (
        "_began",
        "_budget",
        "_door",
        "_finder",
        "_joiner",
        "_read",
        "_reply",
        "_rows",
        "_sent",
        "_widened",
    )

    def __init__(
        self, finder: Finder, guard: Guard, caller: Caller, read: Read, reply: Reply | None = None
    ) -> None:
        self._finder = finder
        self._door = Door(guard, caller)
        self._budget = Budget(finder.limits)
        self._read = read
        self._widened = includes.widened(read) if read.include else read
        self._joiner: Joiner | None = None
        self._reply = reply
        self._rows: list[Doc] = []
        """All that was shown, if there is no reply to send it to."""
        self._sent = False
        self._began = time.monotonic()

    async def rows(self) -> list[Doc]:
        """For a fetch without a reply. Other readers may share the documents: change none."""
        await self.run()
        return self._rows

    async def run(self) -> None:
        """Raises `HorizonError`, perhaps after some rows have been sent."""
        if self._read.include:
            includes.check(self._read)
        while True:
            try:
                async with self._door.caller.fetching:
                    return await self._attempt()
            except Refusal as refusal:
                raise self._door.refuse(refusal, self._read) from None
            except _AccessChanged:
                if self._sent:
                    message = "Your permissions changed during this read. Try again."
                    raise HorizonError(Code.ACCESS_CHANGED, message) from None
                self._rows.clear()
                self._budget.renew()

    def _authorize(self) -> ReadAccess:
        """As the user and the rules are now."""
        if not self._door.is_open():
            self._door = Door(self._door.guard, self._door.caller)
        return self._door.authorize(self._widened)

    async def _attempt(self) -> None:
        finder, read, budget = self._finder, self._widened, self._budget
        access, sandbox = self._authorize(), self._door.guard.sandbox
        if read.include:
            self._joiner = Joiner(finder, self._door, budget)
        selection = Selection.of(read)
        plan = await finder.source.ensure(selection, access.wanted)
        if len(plan.ids) == 1 and not plan.scans and not read.aggregate and access.limit != 0:
            # One row needs none of the paging below.
            doc = await finder.documents.get(read.collection, plan.ids[0])
            search = finder.search(selection, access, sandbox, budget)
            found = await search.filter([doc]) if doc and selection.place(doc) else []
            return await self._deliver(access, found, complete=True)
        with closing(await finder.start(selection, access, sandbox, budget)) as search:
            return await self._read_all(search, access)

    async def _read_all(self, search: Search, access: ReadAccess) -> None:
        if aggregate := self._read.aggregate:
            row = await search.aggregate(aggregate)
            await self._show(access, [])
            await self._send(access, [row], complete=True)
            return None
        held: Found = []
        async with aclosing(search.pages(access.limit)) as pages:
            async for found in pages:
                # A page is held back until the next one comes, so that the last says "complete".
                if held:
                    await self._deliver(access, held, complete=False)
                held = found
        return await self._deliver(access, held, complete=True)

    async def _deliver(self, access: ReadAccess, found: Found, *, complete: bool) -> None:
        """Where the sending is broken off, what is left of the page is judged again."""
        while True:
            found, docs = await self._show(access, found)
            if (sent := await self._send(access, docs, complete=complete)) == len(found):
                return
            found = found[sent:]

    async def _show(self, access: ReadAccess, found: Found) -> tuple[Found, list[Doc]]:
        """The rows that the caller may have at this moment, and each as it is to be sent."""
        reply, joiner, budget = self._reply, self._joiner, self._budget
        while True:
            if reply and reply.congested:
                await reply.drained()
            door = self._door
            if not access.steady and time.monotonic() - self._began > _ANSWER_SECONDS:
                # A slow read must not outlast the membership that let the read begin.
                selection = Selection.of(self._widened)
                search = self._finder.search(selection, access, door.guard.sandbox, budget)
                with closing(search):
                    found = await search.filter([doc for doc, _ in found])
            docs = await door.show(access, found, budget.pace)
            if joiner:
                docs = await joiner.join(self._read, docs)
            if not door.is_open():
                if joiner or self._authorize() != access:
                    raise _AccessChanged
            elif joiner or not (reply and reply.congested):
                return found, docs

    async def _send(self, access: ReadAccess, docs: list[Doc], *, complete: bool) -> int:
        """The first frame goes without a wait. Returns how many rows went."""
        if (reply := self._reply) is None:
            self._rows += docs
            return len(docs)
        self._sent, sent = True, 0
        joined = self._joiner is not None
        for body, count in frames.row_frames(docs, complete=complete, one_by_one=joined):
            reply.send(body)
            if (sent := sent + count) == len(docs):
                break
            await self._budget.pace.pause()
            if reply.congested:
                await reply.drained()
                if not (joined or access.steady):
                    break
            if not self._door.is_open():
                if joined:
                    raise _AccessChanged
                break
        return sent
