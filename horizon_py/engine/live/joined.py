"""A watch with `include`: a tree of ordinary watches, sent to the client as one list of rows.

Each included query is a `Watch` of its own, and so is authorised, shared and cut like any other.
"""

import asyncio
import time
from collections import deque
from collections.abc import Hashable
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import replace

from horizon_py.engine.live.joined_changes import Shown, changes_towards
from horizon_py.engine.live.live_rows import Cost
from horizon_py.engine.live.outlets import Batch, ClientOutlet, RowChange
from horizon_py.engine.live.view import Views
from horizon_py.engine.live.watch import Tree, Watch
from horizon_py.engine.read import includes
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.callers import Caller, OpenWatch
from horizon_py.engine.state.pace import Pace
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol import frames
from horizon_py.query.keys import id_key
from horizon_py.query.requests import Include, Read
from horizon_py.query.values import Doc, Json, Path
from horizon_py.rules.model.masks import Mask

_PATIENCE_SECONDS = 0.25
_SETTLE_SECONDS = 0.02
_SENDING_SECONDS = 0.05
"""Longer than a turn, since each new start compares the two lists again."""
_OPENED_AT_ONCE = 64


class _Item:
    """One row of a query, with the queries that it includes."""

    __slots__ = ("branches", "doc", "key", "shown", "size")

    def __init__(
        self, doc: Doc, size: int, branches: "list[_Branch | None]", shown: Shown | None
    ) -> None:
        self.size = size
        self.doc = doc
        self.key = id_key(doc["id"])
        self.branches = branches
        self.shown = shown


class _Allowance:
    """Counts the included queries that all watches of one connection keep open."""

    __slots__ = ("open",)

    def __init__(self) -> None:
        self.open = 0


class _Query(NamedTuple):
    """What an include asks for one outer row."""

    include: Include
    values: dict[Path, Json]
    overlaps: bool


class _Branch:
    """One query of the tree, and the `Outlet` that its watch sends to."""

    def __init__(self, tree: "JoinedWatch", key: Hashable, query: _Query | None) -> None:
        self._tree = tree
        self.key = key
        self.query = query
        """None for the root."""
        self.read = query.include.sample if query else tree.read
        """Its `pluck` and its includes hold for every outer row, but its values do not."""
        self.items: list[_Item] = []
        self.stale: dict[_Item, None] = {}
        """The items whose `shown` is out of date."""
        self.users: dict[_Item, _Branch] = {}
        """The rows that include it, each with its own query."""
        self.synced = False
        self.charged = Cost()
        """Its share of the tree's budget."""
        self._pending: list[RowChange] = []
        self.watch: Watch | None = None
        self._shown: list[Shown] | None = None

    def put(self, change: RowChange) -> None:
        self._pending.append(change)

    def flush(self, *, synced: bool = False, more: bool = False) -> None:
        if self._pending or synced:
            self._tree.receive(self, self._pending, synced=synced)
            self._pending = []

    def offer(self, batch: Batch) -> bool:
        if taken := not self.congested:
            self._tree.receive(self, batch.changes, synced=False)
        return taken

    @property
    def established(self) -> bool:
        return self._tree.synced

    @property
    def congested(self) -> bool:
        return self._tree.reply.congested

    def fail(self, error: HorizonError) -> None:
        if self.users:
            self._tree.failures[self] = error
            self._tree.wake()
        else:
            self._tree.fail(error)

    async def drained(self) -> None:
        await self._tree.reply.drained()

    def clear(self) -> None:
        """Breaks the cycles, so that its rows are freed at once."""
        self.items, self.stale, self.users, self._shown = [], {}, {}, None

    def touch(self) -> None:
        """Level by level, since many paths may lead to one query."""
        level = {self}
        while level:
            for branch in level:
                branch._shown = None
                for item, owner in branch.users.items():
                    owner.stale[item] = None
            level = {owner for branch in level for owner in branch.users.values()}

    def shown(self) -> list[Shown]:
        """A row whose includes are still being read stays as it was, or is left out if new."""
        if self._shown is None:
            for item in list(self.stale):
                self.refresh(item)
            self._shown = list(filter(None, map(attrgetter("shown"), self.items)))
        return self._shown

    def refresh(self, item: _Item) -> None:
        if all(b is None or b.whole() for b in item.branches):
            parts = [[] if b is None else b.shown() for b in item.branches]
            item.shown = Shown.of(item.key, item.doc, item.size, parts)
            del self.stale[item]

    def whole(self) -> bool:
        return self.synced and len(self.shown()) == len(self.items)


class JoinedWatch:
    """Its one task takes in what the watches sent, and sends the client the difference."""

    def __init__(self, views: Views, caller: Caller, read: Read, reply: Reply) -> None:
        includes.check(read)
        self._views = views
        self._caller = caller
        self.read = read
        self.reply = reply
        self._outlet = ClientOutlet(reply)
        self._limits = views.finder.limits
        self._budget = Budget(self._limits, Pace(shared=True))
        """Holds what the included queries that are open have cost."""
        self._overlaps = includes.Overlaps()
        others = (watch for watch in caller.watches if isinstance(watch, JoinedWatch))
        self._allowance: _Allowance = next((other._allowance for other in others), _Allowance())
        self._watches: set[OpenWatch] = set()
        self._branches: dict[Hashable, _Branch] = {}
        self._unopened: dict[_Branch, None] = {}
        """They wait their turn, so that rows are counted before too many have been read."""
        self._root = _Branch(self, None, None)
        self._sent: list[Shown] = []
        self.synced = self._closed = self._broken_off = False
        self._unsynced = self._rows = self._held_bytes = 0
        self._task: asyncio.Task[None] | None = None
        self._news = asyncio.Event()
        self._received: deque[tuple[_Branch, list[RowChange], bool]] = deque()
        self.failures: dict[_Branch, HorizonError] = {}

    def authorize(self) -> None:
        if self._root.watch is None:
            self._caller.watches.add(self)
            self._unsynced += 1
            self._open(self._root)
            return
        for watch in list(self._watches):
            if watch in self._watches:
                watch.authorize()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._allowance.open -= len(self._branches)
        self._caller.watches.discard(self)
        for watch in list(self._watches):
            watch.close()
        for branch in (self._root, *self._branches.values()):
            branch.clear()
        self._sent = []
        self._received.clear()
        if self._task and self._task is not asyncio.current_task():
            self._task.cancel()

    def fail(self, error: HorizonError) -> None:
        if not self._closed:
            self.close()
            self.reply.fail(error)

    def receive(self, branch: _Branch, changes: list[RowChange], *, synced: bool) -> None:
        self._received.append((branch, changes, synced))
        self.wake()

    def wake(self) -> None:
        self._news.set()
        if self._task is None and not self._closed:
            self._task = self._views.tasks.start(self._work())

    async def _work(self) -> None:
        try:
            while not self._closed and (self._received or self.failures or self._is_behind()):
                await self.reply.drained()
                await self._take_in_all()
                await self._settle_failures()
                if not self._closed and (self.synced or not self._unsynced):
                    self._send()
                elif not self._received:
                    return
                await asyncio.sleep(0)
        except HorizonError as error:
            self.fail(error)
        finally:
            self._task = None

    async def _settle_failures(self) -> None:
        """The change that refused an included query may also take away the rows that include it."""
        while self.failures and await self._take_in():
            self.failures = {b: error for b, error in self.failures.items() if b.users}
            branches = (self._root, *self._branches.values())
            if self.failures and all(b.watch.in_step for b in branches if b.watch):
                raise next(iter(self.failures.values()))
            await asyncio.sleep(_SETTLE_SECONDS)

    def _is_behind(self) -> bool:
        return not self.synced or self._broken_off or self._sent != self._root.shown()

    async def _take_in_all(self) -> None:
        """Wait a moment for the includes of new rows, so that the list changes in one step."""
        deadline = asyncio.get_running_loop().time() + _PATIENCE_SECONDS
        while await self._take_in() and self._unsynced and not self.failures:
            try:
                async with asyncio.timeout_at(deadline):
                    await self._news.wait()
            except TimeoutError:
                break
        if self.synced or not self._unsynced:
            # `shown` would do this too, but in one piece.
            for item in list(self._root.stale):
                await self._budget.pace.pause()
                self._root.refresh(item)
        await self._take_in()

    async def _take_in(self) -> bool:
        """Ends without a wait after the last change that was received. False if it has closed."""
        while not self._closed:
            if not (self._received or self._next_to_open()):
                break
            await self._budget.pace.pause()
            if self._received:
                await self._apply(*self._received.popleft())
            elif branch := self._next_to_open():
                del self._unopened[branch]
                self._open(branch)
        self._news.clear()
        return not self._closed

    def _next_to_open(self) -> _Branch | None:
        if (branch := next(iter(self._unopened), None)) is None:
            return None
        overlaps = branch.query and branch.query.overlaps
        most = includes.OVERLAPPING_AT_ONCE if overlaps else _OPENED_AT_ONCE
        return branch if self._unsynced - len(self._unopened) < most else None

    async def _apply(self, branch: _Branch, changes: list[RowChange], synced: bool) -> None:
        if branch.watch is None:
            return
        pace, pluck = self._budget.pace, includes.plucked(branch.read)
        left: dict[bytes, _Item] = {}
        gone = []
        for change in changes:
            if pace.is_up():
                await pace.pause()
            doc, (old_offset, new_offset) = change.new, change.offsets or (None, None)
            if old_offset is not None:
                gone.append(item := branch.items.pop(old_offset))
                left[item.key] = item
            if doc is not None and new_offset is not None:
                item = self._item(branch, doc, pluck, left.get(id_key(doc["id"])))
                branch.items.insert(new_offset, item)
        for item in gone:  # Last, so that a query that is still included stays open.
            if pace.is_up():
                await pace.pause()
            self._release(branch, item)
        if synced:
            branch.synced = True
            self._unsynced -= 1
        branch.touch()
        self._charge(branch)

    def _charge(self, branch: _Branch) -> None:
        budget = self._budget
        budget.check_included(max(self._rows, len(self._branches)))
        budget.check_included_size(self._held_bytes)
        if branch.synced and branch.query and branch.watch and (view := branch.watch.view):
            before, cost = branch.charged, view.cost
            branch.charged = cost = cost if branch.query.overlaps else cost._replace(tallied=0)
            budget.examine(cost.examined - before.examined, view.advice)
            budget.examine(cost.tallied - before.tallied, includes.overlap_advice)
            budget.spend_matching(cost.match_seconds - before.match_seconds)

    def _item(self, branch: _Branch, doc: Doc, pluck: Mask, earlier: _Item | None) -> _Item:
        named = (branch.read.include or {}).values()
        branches = [self._branch(each, doc) for each in named]
        doc = pluck.show(doc) if named else doc
        size = 0 if branch is self._root else len(frames.encode(doc))
        item = _Item(doc, size, branches, earlier.shown if earlier else None)
        for included in item.branches:
            if included is not None:
                included.users[item] = branch
        branch.stale[item] = None
        self._rows += branch is not self._root
        self._held_bytes += size
        return item

    def _branch(self, include: Include, row: Doc) -> _Branch | None:
        if (values := includes.outer_values(include, row)) is None or self._closed:
            return None
        if (branch := self._branches.get(key := (id(include), includes.identity(values)))) is None:
            if self._allowance.open >= (most := self._limits.max_watched_includes):
                message = f"The watches of a connection may include {most} queries. End one first."
                raise HorizonError(Code.TOO_MANY_WATCHES, message)
            query = _Query(include, values, self._overlaps.add(include, values))
            branch = self._branches[key] = _Branch(self, key, query)
            self._unopened[branch] = None
            self._unsynced += 1
            self._allowance.open += 1
        return branch

    def _open(self, branch: _Branch) -> None:
        read = self.read
        if branch.query:
            read = includes.read_for(branch.query.include, branch.query.values, self._limits)
            if read.limit is None and not read.aggregate:
                read.limit = self._limits.max_included_rows + 1
        read = replace(includes.widened(read), include=None, placed=True)
        tree = Tree(branch, self._watches, self._budget.pace)
        branch.watch = Watch(self._views, self._caller, read, self.reply, tree)
        branch.watch.authorize()

    def _release(self, owner: _Branch, item: _Item) -> None:
        owner.stale.pop(item, None)
        self._rows -= owner is not self._root
        self._held_bytes -= item.size
        for branch in item.branches:
            if branch is None:
                continue
            del branch.users[item]
            if not branch.users and self._branches.get(branch.key) is branch:
                self._drop(branch)

    def _drop(self, branch: _Branch) -> None:
        """For a query that no row includes any more. It gives back its share of the budget."""
        if branch.watch is not None:
            branch.watch.close()
        branch.watch = None
        self._unopened.pop(branch, None)
        self._unsynced -= not branch.synced
        self._budget.examined -= branch.charged.examined + branch.charged.tallied
        self._budget.match_seconds -= branch.charged.match_seconds
        self._allowance.open -= 1
        if branch.query:
            self._overlaps.remove(branch.query.include, branch.query.values)
        del self._branches[branch.key]
        for inner in branch.items:
            self._release(branch, inner)

    def _send(self) -> None:
        """Send the difference until the reader is congested, or others must run."""
        wanted = self._root.shown()
        self._budget.check_included(sum(map(attrgetter("rows"), wanted)))
        self._budget.check_row_size(max(map(attrgetter("size"), wanted), default=0))
        outlet, deadline = self._outlet, time.perf_counter() + _SENDING_SECONDS
        for some in changes_towards(self._sent, wanted, self.read, initial=not self.synced):
            outlet.put_encoded(some)
            if outlet.congested or time.perf_counter() > deadline:
                self._broken_off = True
                return outlet.flush(more=True)
        outlet.flush(synced=not self.synced)
        self.synced, self._broken_off = True, False
        return None
