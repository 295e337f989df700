"""A watch with `include`: a tree of ordinary watches, sent to the client as one list of rows.

Each included query is a `Watch` of its own, and so is authorised, shared and cut like any other.
"""

import asyncio
from collections.abc import Hashable
from operator import attrgetter

import msgspec
from msgspec.structs import replace

from horizon_py.engine.live.joined_changes import Shown, changes_towards
from horizon_py.engine.live.view import Views
from horizon_py.engine.live.watch import Watch
from horizon_py.engine.read import includes
from horizon_py.engine.read.search import Examined
from horizon_py.engine.state.callers import Caller, OpenWatch
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import HorizonError
from horizon_py.protocol import frames
from horizon_py.query.keys import id_key
from horizon_py.query.requests import Include, Read
from horizon_py.query.values import Doc

_FRAME_BYTES = 256 * 1024
_PATIENCE_SECONDS = 0.25
_SETTLE_SECONDS = 0.02
_OPENED_AT_ONCE = 64


class _Item:
    """One row of a query, with the queries that it includes."""

    __slots__ = ("branches", "doc", "key", "shown")

    def __init__(self, doc: Doc, branches: "list[_Branch | None]", shown: Shown | None) -> None:
        self.doc = doc
        self.key = id_key(doc["id"])
        self.branches = branches
        self.shown = shown


class _Branch:
    """One query of the tree, and the `Reply` that its watch sends to."""

    def __init__(self, tree: "JoinedWatch", key: Hashable, read: Read) -> None:
        self._tree = tree
        self.key = key
        self.read = read
        self.items: list[_Item] = []
        self.stale: dict[_Item, None] = {}
        """The items whose `shown` is out of date."""
        self.users: dict[_Item, _Branch] = {}
        """The rows that include it, each with its own query."""
        self.synced = False
        self.examined = 0
        self.watch: Watch | None = None
        self._shown: list[Shown] | None = None

    def send(self, body: bytes) -> None:
        self._tree.received.append((self, body))
        self._tree.wake()

    def offer(self, body: bytes) -> bool:
        if taken := not self.congested:
            self.send(body)
        return taken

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
            show = includes.plucked(self.read).show
            for item in list(self.stale):
                if all(b is None or b.whole() for b in item.branches):
                    parts = [[] if b is None else b.shown() for b in item.branches]
                    item.shown = Shown.of(item.key, show(item.doc), parts)
                    del self.stale[item]
            self._shown = list(filter(None, map(attrgetter("shown"), self.items)))
        return self._shown

    def whole(self) -> bool:
        return self.synced and len(self.shown()) == len(self.items)


class JoinedWatch:
    """Its one task takes in what the watches sent, and sends the client the difference."""

    def __init__(self, views: Views, caller: Caller, read: Read, reply: Reply) -> None:
        includes.check_names(read)
        self._views = views
        self._caller = caller
        self.read = read
        self.reply = reply
        self._limits = views.finder.limits
        self._watches: set[OpenWatch] = set()
        self._branches: dict[Hashable, _Branch] = {}
        self._unopened: dict[_Branch, None] = {}
        """They wait their turn, so that rows are counted before too many have been read."""
        self._root = _Branch(self, None, read)
        self._sent: list[Shown] = []
        self._synced = self._closed = False
        self._unsynced = self._rows = 0
        self._examined = Examined(views.finder.source)
        """By the included queries that are open, when they were first read."""
        self._task: asyncio.Task[None] | None = None
        self._news = asyncio.Event()
        self.received: list[tuple[_Branch, bytes]] = []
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
        self._closed = True
        self._caller.watches.discard(self)
        for watch in list(self._watches):
            watch.close()
        if self._task and self._task is not asyncio.current_task():
            self._task.cancel()

    def fail(self, error: HorizonError) -> None:
        if not self._closed:
            self.close()
            self.reply.fail(error)

    def wake(self) -> None:
        self._news.set()
        if self._task is None and not self._closed:
            self._task = self._views.tasks.start(self._work())

    async def _work(self) -> None:
        try:
            while not self._closed and (self.received or self.failures or self._is_behind()):
                await self.reply.drained()
                await self._take_in_all()
                await self._settle_failures()
                if not self._closed and not (self._unsynced and not self._synced):
                    self._send()
                elif not self.received:
                    return
        except HorizonError as error:
            self.fail(error)
        finally:
            self._task = None

    async def _settle_failures(self) -> None:
        """The change that refused an included query may also take away the rows that include it."""
        while self.failures and self._take_in():
            self.failures = {b: error for b, error in self.failures.items() if b.users}
            branches = (self._root, *self._branches.values())
            if self.failures and all(b.watch.in_step for b in branches if b.watch):
                raise next(iter(self.failures.values()))
            await asyncio.sleep(_SETTLE_SECONDS)

    def _is_behind(self) -> bool:
        return not self._synced or self._sent != self._root.shown()

    async def _take_in_all(self) -> None:
        """Wait a moment for the includes of new rows, so that the list changes in one step."""
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                while self._take_in() and self._unsynced and not self.failures:
                    await self._news.wait()
        except TimeoutError:
            self._take_in()

    def _take_in(self) -> bool:
        self._news.clear()
        while self.received and not self._closed:
            received, self.received = self.received, []
            for branch, body in received:
                if branch.watch is not None and not self._closed:
                    self._apply(branch, msgspec.json.decode(b"{" + body))
        while self._unopened and self._unsynced - len(self._unopened) < _OPENED_AT_ONCE:
            if self._closed:
                break
            del self._unopened[branch := next(iter(self._unopened))]
            self._open(branch)
        return not self._closed

    def _apply(self, branch: _Branch, frame: Doc) -> None:
        left: dict[bytes, _Item] = {}
        gone = []
        for change in frame["data"]:
            if change.get("old_offset") is not None:
                gone.append(item := branch.items.pop(change["old_offset"]))
                left[item.key] = item
            if doc := change["new_val"]:
                item = self._item(branch, doc, left.get(id_key(doc["id"])))
                branch.items.insert(change["new_offset"], item)
        for item in gone:  # Last, so that a query that is still included stays open.
            self._release(branch, item)
        if frame.get("state") == "synced":
            branch.synced = True
            self._unsynced -= 1
            if branch is not self._root and branch.watch and branch.watch.view:
                branch.examined = branch.watch.view.charge(self._examined)
        branch.touch()
        if max(self._rows, len(self._branches)) > self._limits.max_included_rows:
            raise includes.too_many_included(self._limits)

    def _item(self, branch: _Branch, doc: Doc, earlier: _Item | None) -> _Item:
        named = (branch.read.include or {}).values()
        branches = [self._branch(each, doc) for each in named]
        item = _Item(doc, branches, earlier.shown if earlier else None)
        for included in item.branches:
            if included is not None:
                included.users[item] = branch
        branch.stale[item] = None
        self._rows += branch is not self._root
        return item

    def _branch(self, include: Include, row: Doc) -> _Branch | None:
        if (values := includes.outer_values(include, row)) is None or self._closed:
            return None
        if (branch := self._branches.get(key := (id(include), includes.identity(values)))) is None:
            read = includes.read_for(include, values, self._limits)
            if read.limit is None and not read.aggregate:
                read.limit = self._limits.max_included_rows + 1
            branch = self._branches[key] = _Branch(self, key, read)
            self._unopened[branch] = None
            self._unsynced += 1
        return branch

    def _open(self, branch: _Branch) -> None:
        read = replace(includes.widened(branch.read), include=None, placed=True)
        branch.watch = Watch(self._views, self._caller, read, branch, self._watches)
        branch.watch.authorize()

    def _release(self, owner: _Branch, item: _Item) -> None:
        owner.stale.pop(item, None)
        self._rows -= owner is not self._root
        for branch in item.branches:
            if branch is None:
                continue
            del branch.users[item]
            if not branch.users and self._branches.get(branch.key) is branch:
                if branch.watch is not None:
                    branch.watch.close()
                branch.watch = None
                self._unopened.pop(branch, None)
                self._unsynced -= not branch.synced
                self._examined.count -= branch.examined
                del self._branches[branch.key]
                for inner in branch.items:
                    self._release(branch, inner)

    def _send(self) -> None:
        """Send the difference until the reader is congested."""
        wanted = self._root.shown()
        if sum(map(attrgetter("size"), wanted)) > self._limits.max_included_rows:
            raise includes.too_many_included(self._limits)
        changes: list[bytes] = []
        size = 0
        for some in changes_towards(self._sent, wanted, self._root.read, initial=not self._synced):
            changes += some
            if (size := size + sum(map(len, some))) > _FRAME_BYTES:
                self.reply.send(frames.changes(changes))
                changes, size = [], 0
                if self.reply.congested:
                    return
        if changes or not self._synced:
            self.reply.send(frames.changes(changes, synced=not self._synced))
        self._synced = True
