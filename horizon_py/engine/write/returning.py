"""The documents of a write's results, as the writer could have read them.

A rule shows a document if one of its template's own queries finds it, and the writer knows enough
to send that query. They know the id, what they sent, and what other rules show of the document.
No rule is judged here: each document goes through the door, as a read's rows do.
"""

import asyncio
from collections.abc import Iterator
from contextlib import aclosing, suppress

from horizon_py.engine.read.door import Door
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.tasks import together
from horizon_py.errors import HorizonError
from horizon_py.protocol.requests import parse_request
from horizon_py.query.keys import id_key, token_of
from horizon_py.query.merge import overlay
from horizon_py.query.requests import Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import ID, Doc, leaves, lookup, nested, same
from horizon_py.rules.judge.access import ReadAccess, Refusal
from horizon_py.rules.model.own_queries import own_queries


async def as_readable(
    finder: Finder,
    guard: Guard,
    caller: Caller,
    collection: str,
    docs: list[Doc],
    sent: list[Doc] | None = None,
) -> list[Doc | None]:
    """None for a document that the caller may not read, or if that cannot be told just now.

    `sent` has each of the documents as the caller sent it.
    """
    pairs = list(zip(docs, sent or [{}] * len(docs), strict=True))
    while True:
        door = Door(guard, caller)
        returned = _Returned(finder, door, collection)
        shown = await together([returned.show(doc, given) for doc, given in pairs])
        try:
            if door.is_open():
                return shown
        except HorizonError:
            return [None] * len(docs)


class _Returned:
    """One write's documents, under one budget. Each window is read once for all of them."""

    def __init__(self, finder: Finder, door: Door, collection: str) -> None:
        self._finder = finder
        self._door = door
        self._collection = collection
        self._budget = Budget(finder.limits)
        self._windows: dict[bytes, asyncio.Task[set[bytes]]] = {}

    async def show(self, doc: Doc, sent: Doc) -> Doc | None:
        # An operator such as `add(1)` does not equal what it has made, and so tells nothing.
        written = {path: v for path, v in leaves(sent).items() if same(v, lookup(doc, path))}
        known = nested(written) | {"id": doc["id"]}
        shown: Doc | None = None
        tried: set[bytes] = set()
        while True:
            before = shown
            await self._budget.pace.pause()
            for read in self._reads(doc, overlay(shown, known) if shown else known, tried):
                with suppress(Refusal, HorizonError):
                    if (part := await self._through(read, doc)) is not None:
                        shown = part if shown is None else overlay(shown, part)
                if shown == doc:
                    return shown
            if shown is before:
                return shown

    def _reads(self, doc: Doc, known: Doc, tried: set[bytes]) -> Iterator[Read]:
        principal = self._door.principal
        allows, _ = self._door.ruleset.applying(principal, self._collection, writing=False)
        for template in (rule.template.read for rule in allows if rule.template.read):
            kind = "subscribe" if template.watch else "query"
            for options in own_queries(template, principal, doc, known):
                if (token := token_of([kind, options])) not in tried:
                    tried.add(token)
                    options["collection"] = self._collection
                    with suppress(HorizonError):
                        read = parse_request(kind, options, self._finder.limits)
                        if isinstance(read, Read) and Selection.of(read).place(doc) is not None:
                            yield read

    async def _through(self, read: Read, doc: Doc) -> Doc | None:
        door, budget = self._door, self._budget
        if (access := door.authorize(read)).limit == 0:
            return None
        search = self._finder.search(Selection.of(read), access, door.guard.sandbox, budget)
        if not (shown := await door.show(access, await search.filter([doc]), budget.pace)):
            return None
        if access.limit is None or (len(read.clauses) == 1 and ID in read.clauses[0]):
            return shown[0]
        if (name := token_of([read.watch, read.options])) not in self._windows:
            self._windows[name] = asyncio.ensure_future(self._window(read, access))
        return shown[0] if id_key(doc["id"]) in await self._windows[name] else None

    async def _window(self, read: Read, access: ReadAccess) -> set[bytes]:
        """The ids of the rows that a read with a limit gives."""
        door, budget, selection = self._door, self._budget, Selection.of(read)
        await self._finder.source.ensure(selection, access.wanted)
        search = await self._finder.start(selection, access, door.guard.sandbox, budget)
        ids: set[bytes] = set()
        async with aclosing(search.pages(access.limit)) as pages:
            async for found in pages:
                ids.update(id_key(row["id"]) for row in await door.show(access, found, budget.pace))
        return ids
