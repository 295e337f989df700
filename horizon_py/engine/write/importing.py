"""Writes under the constraints from a process that serves nobody, perhaps beside one that does."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.feeds import Feeds
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.refusals import Refusals
from horizon_py.engine.state.tasks import Tasks
from horizon_py.engine.write.trusted import trusted_caller
from horizon_py.engine.write.writes import Writes
from horizon_py.protocol.limits import Limits
from horizon_py.query.requests import Write
from horizon_py.query.values import Doc
from horizon_py.sandbox.pool import Sandbox
from horizon_py.store.base import Store


class Importer:
    """Writes as the trusted caller. No hook runs."""

    def __init__(self, catalog: Catalog, writes: Writes) -> None:
        self.catalog = catalog
        self._writes = writes
        self._caller = trusted_caller()

    async def write(self, collection: str, verb: str, docs: list[Doc]) -> list[Doc]:
        """The result for each document, as a client gets it: its `id`, or `error` and `code`."""
        await self.catalog.refresh()
        return await self._writes.run(self._caller, Write(collection, verb, docs))


@asynccontextmanager
async def importing(store: Store, limits: Limits) -> AsyncIterator[Importer]:
    """For a store that is open."""
    tasks = Tasks()
    catalog = Catalog(
        store, tasks, permissions=False, create_collections=False, create_indexes=False
    )
    finder = Finder(Documents(store, Feeds(store, tasks), tasks), catalog, limits)
    writes = Writes(finder, Guard(catalog, Sandbox(limits), Refusals()))
    try:
        await catalog.refresh()
        catalog.current.set()
        writes.start()
        yield Importer(catalog, writes)
    finally:
        await tasks.stop()
