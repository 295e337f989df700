"""RethinkDB as it was at one entry of the journal.

The tables are read as they are now. Every change since that entry is in the journal before it is in
a table, with the document that it replaced. So after each page the journal is read, and any row
that it names is given as it was before its first change.
"""

from collections import defaultdict
from collections.abc import AsyncGenerator
from contextlib import aclosing

from sortedcontainers import SortedDict

from horizon_py.errors import SetupError
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.keys import id_key
from horizon_py.query.values import Doc
from horizon_py.store.base import Metadata
from horizon_py.store.rethinkdb import journal_table, reads
from horizon_py.store.rethinkdb.project import Project
from horizon_py.store.transactions import key_of_change

_PAST_ALL_KEYS = b"\xff"


class RethinkSnapshot:
    def __init__(self, project: Project, metadata: Metadata, entry: int | None) -> None:
        """All entries up to `entry` have been applied. None is for a store without transactions."""
        self.metadata = metadata
        self._project = project
        self._last = entry
        self._former: dict[str, SortedDict] = defaultdict(SortedDict)
        """By collection and key, how the rows were that have changed since."""

    async def documents(self, collection: str) -> AsyncGenerator[list[Doc], None]:
        start = b""
        async with aclosing(reads.scan(self._project, collection, Scan(PRIMARY))) as pages:
            async for page in pages:
                end = id_key(page[-1]["id"])
                if docs := await self._as_they_were(collection, page, start, end):
                    yield docs
                start = end
        if docs := await self._as_they_were(collection, [], start, _PAST_ALL_KEYS):
            yield docs

    async def _as_they_were(
        self, collection: str, page: list[Doc], start: bytes, end: bytes
    ) -> list[Doc]:
        """For a page that has all rows with keys after `start`, up to and with `end`."""
        await self._read_journal()
        former = self._former[collection]
        if not (keys := list(former.irange(start, end, inclusive=(False, True)))):
            return page
        docs = {id_key(doc["id"]): doc for doc in page} | {key: former[key] for key in keys}
        return [docs[key] for key in sorted(docs) if docs[key] is not None]

    async def _read_journal(self) -> None:
        while self._last is not None:
            news = await journal_table.read_news(self._project, self._last)
            if news.lost:
                raise SetupError(
                    "The export stood still for so long that the changes made meanwhile have left "
                    "RethinkDB's journal. Run it again, into a file."
                )
            for number, changes in news.entries:
                self._last = number
                for collection, some in changes.items():
                    for change in some:
                        self._former[collection].setdefault(key_of_change(change), change.old)
            if news.complete:
                return
