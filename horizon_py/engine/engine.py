"""The engine's front: start and stop, sign in, fetch, watch and write."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from horizon_py.config.settings import Settings
from horizon_py.engine.live.joined import JoinedWatch
from horizon_py.engine.live.view import Views
from horizon_py.engine.live.watch import Watch
from horizon_py.engine.read.fetch import Fetch
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.read.lookups import LookupReply, Lookups
from horizon_py.engine.state.callers import Caller, Callers
from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.feeds import Feeds
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.refusals import Refusals
from horizon_py.engine.state.reply import Reply
from horizon_py.engine.state.tasks import Tasks
from horizon_py.engine.write.writes import WriteReply, Writes
from horizon_py.errors import Code, HorizonError, SetupError, unavailable
from horizon_py.query.requests import Invocation, Read, Write
from horizon_py.query.values import Doc
from horizon_py.rules.model.principal import Principal
from horizon_py.sandbox.pool import Sandbox
from horizon_py.store.base import Store

log = logging.getLogger(__name__)

_RETRY_SECONDS = (0.0, 0.1, 0.25, 0.5, 1.0)
_TRIES_BETWEEN_LOGS = 30


class Engine:
    """Puts the parts together, and follows the store for as long as it runs."""

    def __init__(self, store: Store, settings: Settings, *, upkeep: bool = True) -> None:
        """Without `upkeep`, as in a command, it changes nothing that it is not asked to."""
        self._upkeep = upkeep
        self.store = store
        self.limits = settings.limits
        self.tasks = Tasks()
        self.feeds = Feeds(store, self.tasks)
        self.documents = Documents(store, self.feeds, self.tasks)
        self.catalog = catalog = Catalog(
            store,
            self.tasks,
            permissions=settings.permissions,
            create_collections=settings.auto_create_collection,
            create_indexes=settings.auto_create_index,
        )
        self.refusals = Refusals()
        self.guard = Guard(catalog, Sandbox(self.limits), self.refusals)
        self.finder = Finder(self.documents, catalog, self.limits)
        self.writes = Writes(self.finder, self.guard)
        self.views = Views(self.finder, self.guard, self.feeds, self.tasks)
        self.callers = Callers(self.documents, self.feeds, catalog, self._users_missed)
        self.observers: list[Callable[[Principal, Read | Write | Invocation], None]] = []
        """Each is told of every well-formed request, before it runs."""
        self._lookups = Lookups(self.finder, self.guard, self.tasks)
        self._may_create = settings.auto_create_collection
        self._users_in_doubt = asyncio.Event()
        self._first_start: asyncio.Future[SetupError | None] | None = None
        catalog.on_new_rules = self._rules_changed
        catalog.on_removal = self.views.doubt_all

    @property
    def ready(self) -> bool:
        return self.catalog.current.is_set()

    def start(self, prepare: Callable[[], Awaitable[None]] | None = None) -> None:
        """Begin to follow the store, waiting for it as long as it takes.

        `prepare` runs first, and is tried again while the store is away.
        """
        self._first_start = asyncio.get_running_loop().create_future()
        self.tasks.start(self._follow(self._first_start, prepare))

    async def wait_ready(self) -> None:
        """Raises `SetupError` if the store is one that cannot be served."""
        if self._first_start is None:
            raise RuntimeError("the engine was not started")
        if failure := await asyncio.shield(self._first_start):
            raise failure

    async def stop(self) -> None:
        self.catalog.current.clear()
        await self.tasks.stop()
        self.callers.stop()
        await self.guard.sandbox.close()

    def may_log_in(self, user: Doc) -> bool:
        if not self.ready:
            raise unavailable()
        return self.catalog.ruleset.may_log_in(Principal(user))

    def fetch(self, caller: Caller, read: Read, reply: LookupReply) -> None:
        self.observe(caller, read)
        if not self._lookups.take(caller, read, reply):
            reply.run(Fetch(self.finder, self.guard, caller, read, reply).run())

    async def write(self, caller: Caller, write: Write) -> list[Doc]:
        """The result of each document. Raises `HorizonError` for what fails them all."""
        self.observe(caller, write)
        return await self.writes.run(caller, write)

    def submit(self, caller: Caller, write: Write, reply: WriteReply) -> None:
        """As `write`, for a connection's writes in the order of their arrival."""
        self.observe(caller, write)
        self.writes.submit(caller, write, reply)

    def write_all(self, caller: Caller, writes: list[Write]) -> Awaitable[list[list[Doc]]]:
        """A client's transaction. Call it in the order in which the caller's writes arrived."""
        for write in writes:
            self.observe(caller, write)
        return self.writes.run_all(caller, writes)

    def watch(
        self, caller: Caller, read: Read, reply: Reply, guard: Guard | None = None
    ) -> Watch | JoinedWatch:
        """The watch sends nothing until it is told to `authorize`.

        With a `guard` of its own it is a preview, which no observer hears of.
        """
        self.guard.check(caller)
        most = self.limits.max_watches
        if len(caller.watches) >= most:
            message = f"A connection may have {most} watches open. End one first."
            raise HorizonError(Code.TOO_MANY_WATCHES, message)
        if guard is None:
            self.observe(caller, read)
        views = self.views.under(guard) if guard else self.views
        return (JoinedWatch if read.include else Watch)(views, caller, read, reply)

    def observe(self, caller: Caller, request: Read | Write) -> None:
        for observer in () if caller.principal.trusted else self.observers:
            observer(caller.principal, request)

    def _rules_changed(self) -> None:
        for caller in self.callers:
            self.callers.judge_again(caller)

    def _users_missed(self) -> None:
        self._users_in_doubt.set()
        self._suspend()

    def _suspend(self) -> None:
        if self.ready:
            self.catalog.current.clear()
            self.views.doubt_all()

    async def _follow(
        self,
        first_start: asyncio.Future[SetupError | None],
        prepare: Callable[[], Awaitable[None]] | None,
    ) -> None:
        failures = 0
        while True:
            try:
                if prepare:
                    await prepare()
                    prepare = None
                await self.store.open(create=self._may_create)
                self._users_in_doubt.clear()
                await self.callers.follow()
                await self.catalog.refresh()
                if not first_start.done():
                    await self.catalog.restore_admin()
                if self._users_in_doubt.is_set():
                    raise unavailable()
                self.catalog.current.set()
                if self._upkeep:
                    self.writes.start()
                if failures:
                    log.warning("The database is there; serving")
                failures = 0
                if not first_start.done():
                    first_start.set_result(None)
                await self._keep_up()
            except Exception as error:
                self._suspend()
                if isinstance(error, SetupError) and not first_start.done():
                    first_start.set_result(error)
                    return
                if not failures % _TRIES_BETWEEN_LOGS:
                    self._log_wait(error)
                await asyncio.sleep(_RETRY_SECONDS[min(failures, len(_RETRY_SECONDS) - 1)])
                failures += 1

    async def _keep_up(self) -> None:
        """Follow the rules until the users' feed is lost, or raise when the store is."""
        doubt = asyncio.ensure_future(self._users_in_doubt.wait())
        news = None
        try:
            while True:
                news = asyncio.ensure_future(self.store.metadata_may_have_changed())
                await asyncio.wait((doubt, news), return_when=asyncio.FIRST_COMPLETED)
                if news.done():
                    news.result()
                if doubt.done():
                    return
                await self.catalog.refresh()
        finally:
            waits = [wait for wait in (doubt, news) if wait]
            for wait in waits:
                wait.cancel()
            await asyncio.gather(*waits, return_exceptions=True)

    def _log_wait(self, error: Exception) -> None:
        expected = isinstance(error, HorizonError | SetupError)
        cause = " ".join(str(error.__cause__ or error).split())
        log.warning(
            "Waiting for the database (%s): %s",
            self.store.description,
            cause,
            exc_info=None if expected else error,
        )
