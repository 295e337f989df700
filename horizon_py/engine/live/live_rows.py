"""The rows of one query under one filter, kept up to date. Knows nothing of who watches them.

The feed is opened first and the rows are read second. Changes are applied as "this is now the
document's state", so one that a read already included does no harm. What is read takes its place
in the queue of changes: after those that were heard before the read began, and before the rest.

Nothing enters the holder while the rows are `doubtful`. Verdicts are gathered first, over as many
rounds as related documents keep changing, and put in one step once they all still stand.
"""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import aclosing
from typing import NamedTuple

from horizon_py.engine.live.summaries import Extremes, summary_for
from horizon_py.engine.live.tracker import Tracker
from horizon_py.engine.live.wholeness import Wholeness
from horizon_py.engine.live.window import Event, Holder, Row, States, Window
from horizon_py.engine.read.door import Found
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.read.links.related import Following
from horizon_py.engine.read.search import Search
from horizon_py.engine.read.short_reads import SHORT
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.feeds import Feeds
from horizon_py.engine.state.router import Route, route_to
from horizon_py.errors import Code, HorizonError
from horizon_py.query.keys import id_key
from horizon_py.query.plans import EVERYTHING, Slice
from horizon_py.query.requests import Aggregate
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc
from horizon_py.rules.judge.access import ReadAccess
from horizon_py.sandbox.pool import Sandbox
from horizon_py.store.base import Change

_CHANGES_AT_ONCE = 256
_MOST_QUEUED = 50_000
_MOST_HEARD_A_TURN = 20_000
_FIRST_PAGE = 128
_MOST_CLAUSES_NARROWED = 8
_NOTHING_HELD = Window(0)


def _nothing() -> None:
    pass


class Step(NamedTuple):
    events: list[Event]
    revised: bool = False
    """Whether they come from a change of access, so that a row may have left for that."""


class Cost(NamedTuple):
    """What the rows have taken, for the budget of a watch that includes them."""

    examined: int = 0
    """By the last load, until the rows within the limit were found."""
    match_seconds: float = 0
    """By the last load."""
    tallied: int = 0
    """The rows of an aggregate, now."""


_NO_COST = Cost()


class LiveRows:
    """States: `outdated` until loaded, then advancing whenever it `has_work`."""

    __slots__ = (
        "_aggregate",
        "_budget",
        "_changes",
        "_feeds",
        "_fields",
        "_finder",
        "_load_cost",
        "_most_tracked",
        "_on_news",
        "_reads",
        "_sandbox",
        "_search",
        "_tracker",
        "access",
        "doubtful",
        "holder",
        "outdated",
        "overdue",
        "selection",
        "wholeness",
    )

    def __init__(
        self,
        finder: Finder,
        feeds: Feeds,
        sandbox: Sandbox,
        budget: Budget,
        selection: Selection,
        access: ReadAccess,
        aggregate: Aggregate | None,
        on_news: Callable[[], None],
    ) -> None:
        self._finder = finder
        self._feeds = feeds
        self._sandbox = sandbox
        self._aggregate = aggregate
        self._on_news = on_news
        self._search: Search = finder.search(selection, access, sandbox, budget)
        self._fields = aggregate and self._search.fields_for(aggregate)
        self._tracker: Tracker | None = None
        self._budget = budget
        self._load_cost = _NO_COST
        self._most_tracked = 0
        self._changes: list[tuple[bytes, Doc | None]] = []
        self._reads = 0
        """How often it has gone to the store for rows."""
        self.wholeness = Wholeness(finder.documents.store.history, selection.collection, access)
        self.selection = selection
        self.access = access
        self.holder: Holder = _NOTHING_HELD
        self.outdated = True
        """Whether the rows must be read afresh."""
        self.doubtful = True
        """Whether some of the rows may have become forbidden, so that none may be sent."""
        self.overdue = 0
        """How many of the queued changes had been heard at the last `mark`."""

    @property
    def has_work(self) -> bool:
        tracker = self._tracker
        unsettled = tracker is not None and (tracker.has_revisions or not tracker.related.settled)
        return self.outdated or self.doubtful or unsettled or bool(self._changes)

    @property
    def cost(self) -> Cost:
        examined, match_seconds, _ = self._load_cost
        return Cost(examined, match_seconds, self.holder.tallied)

    def advice(self) -> str:
        return self._search.advice()

    def mark(self) -> None:
        self.overdue = len(self._changes)
        self.wholeness.mark(self._activity())

    def is_whole(self) -> bool:
        """Whether the holder has no half of a transaction, and may be shown as it is."""
        if self.outdated or self.doubtful:
            return False
        tracker = self._tracker
        revised = tracker is None or (tracker.related.settled and not tracker.has_revisions)
        at_mark, idle = revised and self.overdue <= 0, revised and not self._changes
        return self.wholeness.holds(self._activity(), at_mark=at_mark, idle=idle)

    def _activity(self) -> int:
        return self._reads + (0 if self._tracker is None else self._tracker.related.activity)

    def changed(self, key: bytes, change: Change) -> None:
        if (pace := self._budget.pace).shared and pace.hear() > _MOST_HEARD_A_TURN:
            # One large write has met thousands of includes. Reading again can wait its turn.
            self._feeds.reroute(self.selection.collection, self, [], None)
            self.outdated = True
            self._on_news()
            return
        doc = change.new
        if doc and self._fields:
            doc = {name: doc[name] for name in self._fields if name in doc}
        self._changes.append((key, doc))
        if len(self._changes) > _MOST_QUEUED:
            self._changes.clear()
            self.outdated = True
        self._on_news()

    def missed(self) -> None:
        self.outdated = self.doubtful = True
        self._on_news()

    def close(self) -> None:
        self._on_news = _nothing  # Without this cycle, the rows are freed at once.
        self._feeds.forget(self.selection.collection, self)
        self._search.close()
        if self._tracker is not None:
            self._tracker.close()
            self._tracker = None

    async def load(self) -> None:
        """Read all rows afresh. Sets `outdated` again if that is already so when it ends."""
        self.outdated = self.doubtful = False
        self.wholeness.start_reading()
        self._budget.renew()
        try:
            if not self.access.steady:
                await self._start_tracking()
            routes = self._routes(self._search.slices())
            await self._feeds.listen(self.selection.collection, self, routes)
            self._changes.clear()
            self.overdue = 0
            limit, most = self.access.limit, self._finder.limits.max_watch_rows
            if self._aggregate:
                self.holder = summary_for(self._aggregate)
            else:
                self.holder = Window(limit, costly_refills=self.selection.sorting is not None)
            if (wanted := self.holder.capacity) is None or wanted > most:
                wanted = most + 1 + (wanted or 0) - (limit or 0)
            await (self._sum_up() if self._aggregate else self._read_on(wanted))
            examined = self._search.examined if self._search.examined >= SHORT else 0
            seconds = self._budget.match_seconds
            self._load_cost = Cost(examined, seconds) if examined or seconds else _NO_COST
            await self._fill([])  # A row that moved during the read came twice.
            self._narrow_routes()
            self._tidy()
        except BaseException:
            self.outdated = self.doubtful = True
            raise

    async def advance(self) -> Step:
        """Work in all that related documents and the clock have done, or else some changes."""
        self._budget.renew()
        if (tracker := self._tracker) is not None:
            if not tracker.related.settled:
                await tracker.related.settle()
            if tracker.has_revisions:
                return await self._revise(tracker)
            self.doubtful = self.outdated
        batch = self._changes[: min(self.overdue, _CHANGES_AT_ONCE)]  # The mark splits no commit.
        states = await self._states(batch)
        if self.holder.shortfall(states):
            await self._refill(states)
        if self.doubtful and tracker is not None and not self.outdated:
            return await self._revise(tracker)
        del self._changes[: len(batch)]
        self.overdue -= len(batch)
        return self._put(states, revised=False)

    async def _revise(self, tracker: Tracker) -> Step:
        ready: dict[bytes, Row | None] = {}
        opened: list[Slice] | None = None
        while opened is None or (self.doubtful and not self.outdated):
            self._budget.renew()
            await tracker.related.settle()
            self.doubtful = self.outdated
            # Later gains can wait for the next step, so that they cannot keep this one going.
            opened = tracker.take_gains() if opened is None else []
            due = dict(self._changes)
            self._changes.clear()
            self.overdue = 0
            unheld = {}
            for key, entry in tracker.take_stale().items():
                if key not in due:
                    row = ready.get(key)
                    due[key] = (row and row.doc) if key in ready else self.holder.doc_of(key)
                    if due[key] is None:
                        unheld[key] = entry.doc["id"]
            if unheld:
                self._reads += 1
                read = self._finder.documents.get_many
                docs = await read(self.selection.collection, list(unheld.values()))
                due.update(zip(unheld, docs, strict=True))
            ready.update(await self._states(due.items()))
            if opened:
                ready.update((row.key, row) for row in await self._gained(opened))
            if self.holder.shortfall(states := list(ready.items())):
                ready.update((r.key, r) for r in await self._refill(states) if r.key in ready)
        states = list(ready.items())
        if isinstance(self.holder, Window):
            states = self.holder.last_first(states)
        return self._put(states, revised=True)

    def _put(self, states: States, *, revised: bool) -> Step:
        events = None if self.outdated else self.holder.put(states)
        if events is None:
            self.outdated = True
            return Step([])
        self._tidy()
        return Step(events, revised)

    async def _states(self, changes: Iterable[tuple[bytes, Doc | None]]) -> States:
        place = self.selection.place
        placed = [(key, doc, place(doc) if doc else None) for key, doc in changes]
        accesses = deque(await self._search.admit([doc for _, doc, at in placed if doc and at]))
        states: States = []
        for key, doc, position in placed:
            access = accesses.popleft() if position else None
            row = Row(key, position, doc, access) if doc and position and access else None
            states.append((key, row))
        if self._tracker is not None:
            for key, position in {key: position for key, _, position in placed}.items():
                if not position:
                    self._tracker.forget(key)
        return states

    async def _gained(self, opened: list[Slice]) -> list[Row]:
        """The rows that new links admit, up to the horizon."""
        self._reads += 1
        horizon, capacity = self.holder.horizon, self.holder.capacity
        most = None if self._aggregate else (capacity or self._finder.limits.max_watch_rows) + 1
        rows: list[Row] = []
        pages = self._search.pages(most, None, opened, first_page=_FIRST_PAGE)
        async with aclosing(pages):
            async for found in pages:
                rows += await self._rows(found)
                if horizon and rows and rows[-1].position > horizon.position:
                    return rows
        # So many that they fill the window: it is cheaper to read it than all of them.
        self.outdated |= len(rows) == most
        return rows

    async def _refill(self, states: States) -> list[Row]:
        if self._routes_end_at_horizon():
            self._feeds.reroute(
                self.selection.collection, self, self._routes(self._search.slices()), None
            )
        mark, heard = len(self._changes), {key for key, _ in self._changes}
        rows = await self._fill(states)
        # A queued change may only say that a row has left the routes as they were.
        self._changes[mark:mark] = found = [(row.key, row.doc) for row in rows if row.key in heard]
        if found:
            self.overdue = mark + len(found)
        self._narrow_routes()
        return rows

    async def _fill(self, states: States) -> list[Row]:
        rows = []
        while count := self.holder.shortfall(states):
            self._budget.renew()
            rows += await self._read_on(count)
        return rows

    async def _read_on(self, count: int) -> list[Row]:
        """Extend the holder by that many rows, and return them."""
        self._reads += 1
        holder, read = self.holder, []
        after = holder.horizon and holder.horizon.doc
        async with aclosing(self._search.pages(count, after, first_page=_FIRST_PAGE)) as pages:
            async for found in pages:
                holder.extend(rows := await self._rows(found))
                self._check_size()
                read += rows
        holder.horizon = read[-1] if read and len(read) == count else None
        return read

    async def _sum_up(self) -> None:
        """Read all rows. That may take long, so changes go in between pages and do not pile up.

        What is read of a document whose change has gone in is older, or its own change will follow.
        """
        heard: set[int] = set()
        pages = self._search.pages(None, first_page=_FIRST_PAGE, fields=self._fields)
        async with aclosing(pages):
            async for found in pages:
                rows = await self._rows(found)
                fresh = [row for row in rows if hash(row.key) not in heard]
                if isinstance(holder := self.holder, Extremes):  # Its keys may be long arrays.
                    await self._budget.map(holder.extend, ([row] for row in fresh))
                else:
                    holder.extend(fresh)
                self._check_size()
                # A tracker would go on to note the verdict on the older state.
                if self._changes and self._tracker is None:
                    batch, self._changes = self._changes, []
                    heard.update(hash(key) for key, _ in batch)
                    if self.holder.put(await self._states(batch)) is None:
                        self.outdated = True

    async def _rows(self, found: Found) -> list[Row]:
        if self._aggregate:
            return [Row(id_key(doc["id"]), b"-", doc, access) for doc, access in found]
        position, docs = self.selection.position, [doc for doc, _ in found]
        # No index has bounded the values that the gateway sorts by, and they may be long arrays.
        sorts = self.selection.sorting
        places = await self._budget.map(position, docs) if sorts else map(position, docs)
        return [
            Row(id_key(doc["id"]), at, doc, access)
            for (doc, access), at in zip(found, places, strict=True)
            if at
        ]

    async def _start_tracking(self) -> None:
        if self._tracker is not None:
            self._tracker.close()
        old, self._tracker = self._search, None
        following = Following(self._feeds, self._related_changed, self.missed)
        search = self._finder.search(
            self.selection, self.access, self._sandbox, self._budget, following
        )
        self._search = search
        try:
            reach = await search.prepare(lasting=True)
        finally:
            old.close()  # Only now, which keeps its feeds open.
        if search.related is not None:
            self._tracker = Tracker(
                search.related, reach, self.selection, self._doubt, self._reroute
            )
            search.weigh = self._tracker.weigh

    def _related_changed(self, risky: bool) -> None:
        self.doubtful |= risky
        self._on_news()

    def _doubt(self) -> None:
        self._related_changed(True)

    def _routes(self, parts: list[Slice], last: Doc | None = None) -> list[Route]:
        selection, span = self.selection, self.selection.span(last)
        clauses = [Slice(c, {}, {}) for c in selection.clauses if None not in c.values()]
        if len(selection.clauses) > _MOST_CLAUSES_NARROWED:
            parts = [EVERYTHING]
        return [route_to(both, span) for p in parts for c in clauses if (both := p.within(c))]

    def _reroute(self, parts: list[Slice], wanted: bool) -> None:
        if len(self.selection.clauses) <= _MOST_CLAUSES_NARROWED:
            self._feeds.reroute(self.selection.collection, self, self._routes(parts), wanted)

    def _routes_end_at_horizon(self) -> bool:
        """Routes that come and go with links must be the same when they go."""
        driven = self._tracker is not None and self._tracker.reach.drivers
        return self.holder.horizon is not None and not driven and not self.selection.sorting

    def _narrow_routes(self) -> None:
        if self.holder.horizon and self._routes_end_at_horizon():
            routes = self._routes(self._search.slices(), self.holder.horizon.doc)
            self._feeds.reroute(self.selection.collection, self, routes, None)

    def _tidy(self) -> None:
        if (tracker := self._tracker) is not None:
            if self.holder.horizon and len(tracker) > self._most_tracked:
                tracker.forget_beyond(self.holder.horizon.position)
                self._most_tracked = 64 + 2 * len(tracker)
            tracker.tidy()
        self._check_size()

    def _check_size(self) -> None:
        most = self._finder.limits.max_watch_rows
        tracked = 0 if self._tracker is None else len(self._tracker)
        if len(self.holder) > most or tracked > self._finder.most_related:
            raise HorizonError(
                Code.TOO_MANY_ROWS,
                f"A watch may hold {most} rows. Narrow the query, or give it a limit.",
            )
