"""The way to rows and related documents, under no user's rules yet."""

from horizon_py.engine.read.links.gates import behind_gate, has_gate
from horizon_py.engine.read.links.related import Following, OnLookup, Related
from horizon_py.engine.read.rows.sources import Source
from horizon_py.engine.read.search import Search
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.protocol.limits import Limits
from horizon_py.query.selection import Selection
from horizon_py.rules.judge.access import ReadAccess
from horizon_py.sandbox.pool import Sandbox

_FEWEST_RELATED = 30_000


class Finder:
    """Starts searches over some documents, by a catalog's indexes and within the limits."""

    def __init__(self, documents: Documents, catalog: Catalog, limits: Limits) -> None:
        self.documents = documents
        self.catalog = catalog
        self.limits = limits
        self.source = Source(documents, catalog)
        self.most_related = max(3 * limits.max_watch_rows, _FEWEST_RELATED)
        """How many related documents and questions one request may rest on."""

    def related(
        self,
        on_lookup: OnLookup | None = None,
        following: Following | None = None,
        budget: Budget | None = None,
    ) -> Related:
        """Without a `budget`, it is a request of its own."""
        budget = budget or Budget(self.limits)
        return Related(
            self.documents, self.catalog, self.most_related, budget, on_lookup, following
        )

    def search(
        self,
        selection: Selection,
        access: ReadAccess,
        sandbox: Sandbox,
        budget: Budget,
        following: Following | None = None,
    ) -> Search:
        related = None if access.steady else self.related(None, following, budget)
        return Search(self.source, selection, access, related, sandbox, budget)

    async def start(
        self,
        selection: Selection,
        access: ReadAccess,
        sandbox: Sandbox,
        budget: Budget | None = None,
    ) -> Search:
        """A search for one use, with what it can know of related documents read ahead."""
        budget = budget or Budget(self.limits)
        if has_gate(access, pinned := selection.pinned):
            (access,) = await self.related(budget=budget).evaluate(
                lambda access, facts: behind_gate(access, pinned, facts), [access]
            )
        search = self.search(selection, access, sandbox, budget)
        if not access.steady:
            await search.prepare()
        return search
