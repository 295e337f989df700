"""The RethinkDB store: connecting, and handing each call to the module that knows its query."""

import asyncio
import logging
import re
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import ExitStack, aclosing, asynccontextmanager, suppress
from pathlib import Path

from rethinkdb.errors import ReqlAuthError, ReqlDriverError

from horizon_py.errors import Code, HorizonError, SetupError, no_collection, quote, unavailable
from horizon_py.query.indexes import PRIMARY, Index, Scan
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import (
    JOURNAL,
    LOGINS,
    TRANSACTION_FORMAT,
    Change,
    Feed,
    Metadata,
    Snapshot,
    Store,
    StoredRules,
)
from horizon_py.store.rethinkdb import layout, reads, single_documents, writes
from horizon_py.store.rethinkdb.connection import Connection, Disconnected
from horizon_py.store.rethinkdb.creation import Replication
from horizon_py.store.rethinkdb.feeds import Feeds
from horizon_py.store.rethinkdb.journal import Journal
from horizon_py.store.rethinkdb.project import COLLECTIONS, GROUPS, Project
from horizon_py.store.rethinkdb.rules import put_rules, raise_stamp
from horizon_py.store.rethinkdb.snapshot import RethinkSnapshot
from horizon_py.store.rethinkdb.survey import Survey
from horizon_py.store.transactions import Outcome, Transaction

log = logging.getLogger(__name__)

_QUIET_SECONDS = 0.5  # Indexes have no feed that an ordinary user may read, so callers poll.
_LOOK_AGAIN_SECONDS = 0.1
_OTHER_HOST_SECONDS = 5
_RECOVERY_SECONDS = 5
_DATABASE_NAME = re.compile(r"[A-Za-z0-9_-]+")


class RethinkStore(Store):
    def __init__(
        self,
        hosts: Sequence[tuple[str, int]],
        database: str,
        *,
        user: str = "admin",
        password: str = "",
        timeout: float = 20,
        ca_file: Path | None = None,
        shards: int = 1,
        replicas: int = 1,
        patient: bool = False,
    ) -> None:
        """A `patient` store opens when all tables are ready, for a command that tries only once."""
        super().__init__()
        self._patient = patient
        self._hosts = list(hosts)
        self._next_host = 0
        self._database = database
        self._user = user
        self._password = password
        self._timeout = timeout
        self._ca_file = ca_file
        self._replication = Replication(shards, replicas)
        self._opening = asyncio.Lock()
        self._closings = 0
        self._connection: Connection | None = None
        self._project: Project | None = None
        self._feeds = Feeds()
        self._survey = Survey()
        self._metadata_feeds: dict[str, Feed] = {}
        self._stirred = asyncio.Event()
        self._journal = Journal(self.history, self._opened)
        self._wants_journal = False
        """What the latest rules that were read say."""
        self._has_journal = False
        """Whether its table is there, and the stamp keeps older versions away."""

    @property
    def has_transactions(self) -> bool:
        return self._wants_journal

    @property
    def trusts_reads(self) -> bool:
        return self._wants_journal

    @property
    def description(self) -> str:
        hosts = ", ".join(f"{host}:{port}" for host, port in self._hosts)
        return f"RethinkDB at {hosts}, database {self._database}"

    async def open(self, *, create: bool) -> None:
        if not _DATABASE_NAME.fullmatch(self._database) or self._database == "rethinkdb":
            raise SetupError(
                f"{quote(self._database)} cannot name a RethinkDB database. Set `project_name` "
                "to a name of letters, digits, `_` and `-`."
            )
        closings = self._closings
        async with self._opening:
            project = await self._reach(closings)
            await layout.prepare(project, self._replication, create=create)
            if self._patient:
                await layout.wait_for_collections(project)
            for table in (GROUPS, COLLECTIONS):
                if table not in self._metadata_feeds:
                    await self._follow_metadata(project, table)
            self._project = project
            if JOURNAL in await project.tables():
                # A table that is out of reach must not keep the others from being served.
                with suppress(HorizonError):
                    await self._journal.drain(_RECOVERY_SECONDS)

    async def close(self) -> None:
        # Does not wait for an `open` that is under way, which finds out and gives up.
        self._closings += 1
        self._project = None
        if self._connection is not None:
            self._connection.close()
        await self._feeds.close()
        await self._journal.stop()

    async def get(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        return await reads.get(self._opened(), collection, ids)

    async def scan(self, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
        async with aclosing(reads.scan(self._opened(), collection, scan)) as pages:
            async for page in pages:
                yield page

    async def count(self, collection: str, scans: Sequence[Scan]) -> list[int]:
        return await reads.count(self._opened(), collection, scans)

    async def _starts(self, collection: str, scans: Sequence[Scan]) -> list[tuple[list[Doc], bool]]:
        return await reads.starts(self._opened(), collection, scans)

    async def transact(self, transactions: Sequence[Transaction]) -> list[Outcome]:
        if not self._wants_journal:
            return await single_documents.transact(self._opened(), self.history, transactions)
        if not self._has_journal:
            await self.start_transactions()
        return await self._journal.transact(transactions)

    async def start_transactions(self) -> None:
        await self.create_collection(JOURNAL)
        await raise_stamp(self._opened(), TRANSACTION_FORMAT)
        self._has_journal = True

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Snapshot]:
        metadata, entry = await self.metadata(), None
        if self._wants_journal and self._has_journal:
            entry = await self._journal.drain(layout.READY_SECONDS)
        yield RethinkSnapshot(self._opened(), metadata, entry)

    async def commit(self, collection: str, changes: Sequence[Change]) -> list[bool]:
        return await writes.commit(self._opened(), collection, changes)

    async def follow(
        self,
        collection: str,
        on_changes: Callable[[list[Change]], None],
        on_lost: Callable[[HorizonError], None],
    ) -> Feed:
        return await self._feeds.follow(self._opened(), collection, on_changes, on_lost)

    async def metadata(self) -> Metadata:
        followed = dict(self._feeds.tables)
        metadata = await self._survey.read(self._opened())
        if self._patient and metadata.unreachable:
            raise unavailable()
        # A feed goes with its table to a new name, and would miss a new table of the old name.
        present = {GROUPS, COLLECTIONS, LOGINS, *metadata.collections, *metadata.internal}
        for follower, table in followed.items():
            if table not in present:
                follower.lose(no_collection(table))
        self._wants_journal = metadata.rules.need_transactions
        self._has_journal = JOURNAL in metadata.internal and metadata.format >= TRANSACTION_FORMAT
        if self._has_journal:
            self._journal.start()
        return metadata

    async def metadata_may_have_changed(self) -> None:
        self._check_following()
        with suppress(TimeoutError):
            async with asyncio.timeout(_QUIET_SECONDS):
                await self._stirred.wait()
        self._stirred.clear()
        self._check_following()

    async def put_rules(self, rules: StoredRules) -> None:
        if rules.need_transactions:
            await self.start_transactions()
        await put_rules(self._opened(), rules)

    async def restore_admin(self) -> None:
        await layout.restore_admin(self._opened())

    async def create_collection(self, name: str) -> None:
        await layout.create_collection(self._opened(), name, self._replication)

    async def rename_collection(self, old: str, new: str) -> None:
        if self._has_journal:
            await self._journal.drain(layout.READY_SECONDS)  # Its entries know the old name.
        await layout.rename_collection(self._opened(), old, new)

    async def drop_collection(self, name: str) -> None:
        await layout.drop_collection(self._opened(), name)
        await self._survey.forget_table(name)

    async def create_index(
        self, collection: str, index: Index, progress: Callable[[float], None] | None = None
    ) -> None:
        report = progress or (lambda _fraction: None)
        if index != PRIMARY:
            await layout.create_index(self._opened(), collection, index, report)
            await self._survey.forget(collection)
        report(1)

    async def drop_index(self, collection: str, index: Index) -> None:
        await layout.drop_index(self._opened(), collection, index)
        await self._survey.forget(collection, index)

    def _opened(self) -> Project:
        if self._project is None:
            raise unavailable()
        return self._project

    def _check_following(self) -> None:
        self._opened()
        if self._metadata_feeds.keys() != {GROUPS, COLLECTIONS}:
            raise unavailable()

    async def _follow_metadata(self, project: Project, table: str) -> None:
        def lost(_error: HorizonError) -> None:
            del self._metadata_feeds[table]
            self._stirred.set()

        self._metadata_feeds[table] = await self._feeds.follow(
            project, table, lambda _changes: self._stirred.set(), lost
        )

    async def _reach(self, closings: int) -> Project:
        """The project on a host that can serve it, which one that is cut off cannot."""
        deadline = time.monotonic() + layout.READY_SECONDS
        while True:
            # A working connection is kept, with its feeds: one table may be all that failed.
            if self._connection is None or not self._connection.is_open:
                self._project = None
                await self._feeds.close()
                self._connection = await self._connect(len(self._hosts))
            if closings != self._closings:
                self._connection.close()
                raise unavailable()
            project = self._on(self._connection)
            if await layout.serves(project) is not False:
                return project
            if better := await self._better_host():
                self._project = None
                self._connection.close()
                self._connection = better
                await self._feeds.close()
            elif time.monotonic() > deadline:
                raise HorizonError(
                    Code.UNAVAILABLE,
                    "RethinkDB has too few replicas in reach to serve the rules, users and logins.",
                )
            else:
                await asyncio.sleep(_LOOK_AGAIN_SECONDS)

    async def _better_host(self) -> Connection | None:
        """A connection to another host that can serve the project."""
        after_current = self._next_host
        for _ in self._hosts[1:]:
            host, port = self._hosts[self._next_host]
            with suppress(HorizonError, TimeoutError), ExitStack() as unwanted:
                async with asyncio.timeout(_OTHER_HOST_SECONDS):
                    connection = await self._connect(1)
                    unwanted.callback(connection.close)
                    if await layout.serves(self._on(connection)):
                        log.warning("Moving to RethinkDB at %s:%s, which can serve.", host, port)
                        unwanted.pop_all()
                        return connection
        self._next_host = after_current
        return None

    def _on(self, connection: Connection) -> Project:
        return Project(connection, self._database, self._user, self._survey.is_ready)

    async def _connect(self, tries: int) -> Connection:
        """Try so many hosts in turn, starting after the one used last, which has just failed."""
        tls = self._tls()
        reasons = []
        for _ in range(tries):
            host, port = self._hosts[self._next_host]
            self._next_host = (self._next_host + 1) % len(self._hosts)
            try:
                async with asyncio.timeout(self._timeout):
                    return await Connection.open(host, port, self._user, self._password, tls)
            except ReqlAuthError as error:
                raise SetupError(
                    f"RethinkDB at {host}:{port} refused the user {quote(self._user)}. "
                    "Check `rdb_user` and `rdb_password`."
                ) from error
            except ssl.SSLCertVerificationError as error:
                raise SetupError(
                    f"The certificate of RethinkDB at {host}:{port} does not pass with "
                    f"{self._ca_file}: {error.verify_message}."
                ) from error
            except TimeoutError:
                reasons.append(f"{host}:{port}: no answer in {self._timeout:g} s")
            except (ValueError, KeyError, TypeError):
                reasons.append(f"{host}:{port}: it does not answer like RethinkDB's driver port")
            except (OSError, Disconnected, ReqlDriverError) as error:
                reasons.append(f"{host}:{port}: {str(error) or type(error).__name__}")
        # Only the operator sees what `open` raises, so this may name the hosts.
        raise HorizonError(Code.UNAVAILABLE, f"Cannot reach RethinkDB ({'; '.join(reasons)}).")

    def _tls(self) -> ssl.SSLContext | None:
        if self._ca_file is None:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            context.load_verify_locations(self._ca_file)
        except OSError as error:
            raise SetupError(f"Cannot read `rdb_ca_file` {self._ca_file}: {error}") from error
        return context
