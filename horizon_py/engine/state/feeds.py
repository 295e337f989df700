"""One changefeed for each collection that something listens to.

A write is acknowledged only after its collection's feed has brought it back. So whatever a client
does next, in any collection, meets views, users and related documents that already know of it.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence

from horizon_py.engine.state.router import Listener, Route, Router
from horizon_py.engine.state.tasks import Tasks
from horizon_py.errors import HorizonError, unavailable
from horizon_py.store.base import Feed, OutsideWrite, Store
from horizon_py.store.transactions import Change, Outcome, Status, Transaction, key_of_change

log = logging.getLogger(__name__)

_ECHO_SECONDS = 5


class _Echo:
    """Waits for one collection's feed to bring back the changes of one batch."""

    def __init__(self, channel: "_Channel") -> None:
        self.channel = channel
        self.feed = channel.feed
        self.heard = asyncio.Event()
        self._early: dict[bytes, list[Change]] = {}
        """What came before the store said which changes it has made."""
        self._awaited: dict[bytes, Change] | None = None

    def hear(self, key: bytes, change: Change) -> None:
        if self._awaited is None:
            self._early.setdefault(key, []).append(change)
        # Versions alone would match an earlier change of a document that was made again.
        elif self._awaited.get(key) == change:
            del self._awaited[key]
            if not self._awaited:
                self.heard.set()

    async def wait_for(self, changes: dict[bytes, Change]) -> None:
        early = self._early
        self._awaited = {key: c for key, c in changes.items() if c not in early.get(key, ())}
        if self._awaited and not self.heard.is_set():
            try:
                async with asyncio.timeout(_ECHO_SECONDS):
                    await self.heard.wait()
            except TimeoutError:
                self.channel.lost(unavailable())


class _Channel:
    def __init__(self, collection: str) -> None:
        self.collection = collection
        self.router = Router()
        self.feed: Feed | None = None
        self.opening: asyncio.Task[HorizonError | None] | None = None
        self.echoes: set[_Echo] = set()
        self.only_outside = False
        """Whether the latest doubt is about nothing but another process's write."""

    def deliver(self, changes: list[Change]) -> None:
        for change in changes:
            key = key_of_change(change)
            for listener in (reached := self.router.concerned(change.new)):
                listener.changed(key, change)
            if change.old is not None:
                for listener in self.router.concerned(change.old) - reached:
                    listener.changed(key, Change(change.old, None))
            for echo in self.echoes:
                echo.hear(key, change)

    def lost(self, cause: HorizonError) -> None:
        log.info("Lost the changefeed of %s (%s); reading again", self.collection, cause.code)
        self.shut()
        self.doubt(only_outside=isinstance(cause, OutsideWrite))

    def doubt(self, *, only_outside: bool = False) -> None:
        self.only_outside = only_outside
        for listener in list(self.router.listeners):
            listener.missed()

    def shut(self) -> None:
        if self.feed is not None:
            self.feed.close()
            self.feed = None
        for echo in self.echoes:
            echo.heard.set()


class Feeds:
    def __init__(self, store: Store, tasks: Tasks) -> None:
        self._store = store
        self.tasks = tasks
        self._channels: dict[str, _Channel] = {}

    def __len__(self) -> int:
        return len(self._channels)

    async def listen(self, collection: str, listener: Listener, routes: Iterable[Route]) -> None:
        """The listener hears of every change made after this returns, or that it missed some.

        These routes replace any that it had.
        """
        channel = self._channels.get(collection)
        if channel is None:
            channel = self._channels[collection] = _Channel(collection)
        channel.router.remove(listener)
        channel.router.add(listener, routes)
        if channel.feed is None:
            channel.opening = channel.opening or self.tasks.start(self._open(channel))
            failure = await asyncio.shield(channel.opening)
            if channel.feed is None:
                raise failure or unavailable()

    def reroute(
        self, collection: str, listener: Listener, routes: Iterable[Route], wanted: bool | None
    ) -> None:
        """For one who is listening: add these routes, retract them, or with None have just them."""
        if (channel := self._channels.get(collection)) and listener in channel.router.listeners:
            if wanted is None:
                channel.router.remove(listener)
            (channel.router.retract if wanted is False else channel.router.add)(listener, routes)

    def missed_only_outside(self, collection: str) -> bool:
        """For a listener that is being told of a miss: no acknowledgement here depends on it."""
        return self._channels[collection].only_outside

    def forget(self, collection: str, listener: Listener) -> None:
        if channel := self._channels.get(collection):
            channel.router.remove(listener)
            if not channel.router.listeners:
                del self._channels[collection]
                channel.shut()

    async def commit(self, transactions: Sequence[Transaction]) -> list[Outcome]:
        """Commit transactions, and wait until listeners know of their changes."""
        echoes = {}
        for name in {place[0] for one in transactions for place in one.changes}:
            if (channel := self._channels.get(name)) and channel.feed:
                echoes[name] = _Echo(channel)
                channel.echoes.add(echoes[name])
        made: dict[str, dict[bytes, Change]] = defaultdict(dict)
        try:
            outcomes = await self._store.transact(transactions)
            for transaction, outcome in zip(transactions, outcomes, strict=True):
                if outcome is Status.COMMITTED:
                    for (name, key), change in transaction.changes.items():
                        made[name][key] = change
            for name in made.keys() & echoes.keys():
                await echoes[name].wait_for(made[name])
        finally:
            for echo in echoes.values():
                echo.channel.echoes.discard(echo)
        for name in made:
            if name in echoes and echoes[name].channel.feed is echoes[name].feed:
                continue
            # A feed that opened during the commit may or may not bring these changes, and its
            # listeners may have read before them.
            if (channel := self._channels.get(name)) and (channel.feed or channel.only_outside):
                channel.doubt()
        return outcomes

    async def _open(self, channel: _Channel) -> HorizonError | None:
        try:
            channel.feed = await self._store.follow(
                channel.collection, channel.deliver, channel.lost
            )
        except HorizonError as error:
            return error
        finally:
            channel.opening = None
        if not channel.router.listeners:
            channel.shut()
        return None
