"""What the engine asks of a store.

A store fails with a `HorizonError`: `NO_COLLECTION`, `NO_INDEX`, `UNAVAILABLE` or `STORE_FULL` if
nothing was changed, and `OUTCOME_UNKNOWN` if a write may have been. What only the operator can
mend (a newer format, a wrong password, a missing grant) is a `SetupError`. Cancelling a call
harms no other call.
"""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, aclosing
from dataclasses import dataclass, field
from typing import Final, NamedTuple, Protocol

from msgspec.structs import replace

from horizon_py.errors import HorizonError, SetupError, quote
from horizon_py.query.indexes import Index, Scan
from horizon_py.query.values import Doc, Json
from horizon_py.store.history import History
from horizon_py.store.transactions import Change as Change
from horizon_py.store.transactions import Outcome, Transaction

USERS: Final = "users"
LOGINS: Final = "hz_users_auth"
"""Maps logins to users. It can be read and written like a collection, but is never listed."""
INTERNAL: Final = "hz_py_"
"""Starts the names of our own collections, which older servers on the same store ignore."""

JOURNAL: Final = f"{INTERNAL}journal"
"""Where RethinkDB commits transactions."""

FORMAT: Final = 3
"""The newest format. A store's stamp rises when it first holds what an older format cannot."""
ARRAY_INDEX_FORMAT: Final = 2
TRANSACTION_FORMAT: Final = 3

ADMIN_USER: Final[Doc] = {"id": "admin", "groups": ["admin"], "$hz_v$": 0}
ADMIN_GROUP: Final[Doc] = {"id": "admin", "rules": {"carte_blanche": {"template": "any()"}}}


class NotInitialised(SetupError):
    """The store was opened without `create`, and there is none yet."""


class StoreInUse(SetupError):
    """Another process owns the embedded store."""


class OutsideWrite(HorizonError):
    """Ends a feed of a store that is sound: another process has just written to the collection."""


class StoredRules(NamedTuple):
    """The rules as a store keeps them, without looking inside."""

    groups: list[Doc]
    """The rows of `hz_groups`, in the order of their ids."""
    options: Doc | None
    """What applies to all groups, such as the dialect. None where only Horizon 2.0 wrote rules."""

    @property
    def format(self) -> int:
        """The oldest format whose servers know everything that these rules use."""
        stamp = (self.options or {}).get("format")
        return stamp if type(stamp) is int else 1

    @property
    def need_transactions(self) -> bool:
        """Whether the schema asks for them, or has the `unique` or `references` that imply it."""
        options = self.options or {}
        constraints = options.get("collections")
        specs = constraints.values() if isinstance(constraints, dict) else ()
        return bool(options.get("transactions")) or any(
            isinstance(spec, dict) and (spec.get("unique") or spec.get("references"))
            for spec in specs
        )


@dataclass(frozen=True, slots=True)
class Metadata:
    collections: Mapping[str, frozenset[Index]]
    """Each collection, `users` included, with its finished indexes apart from the primary."""
    building: Mapping[str, frozenset[Index]]
    """Unfinished indexes, for the collections that have some."""
    rules: StoredRules
    unfinished: bool = False
    """A `put_rules` was cut short. `rules` are the whole new ones; calling it again tidies up."""
    internal: Mapping[str, frozenset[Index]] = field(default_factory=dict)
    """As `collections`, for those whose names start with `INTERNAL`."""
    unreachable: frozenset[str] = frozenset()
    """Collections that have been out of reach all along. They are listed with no indexes."""
    format: int = 1
    """The store's stamp."""


def too_new(what: str, stamp: object) -> SetupError:
    return SetupError(
        f"{what} has format {stamp!r}, which is newer than this version reads ({FORMAT}). "
        "Upgrade horizon-py."
    )


def both_exist(old: str, new: str) -> SetupError:
    return SetupError(f"Cannot rename the collection {quote(old)}: {quote(new)} exists too.")


class Feed(Protocol):
    def close(self) -> None:
        """Stop the feed. Neither callback runs afterwards."""


class Snapshot(Protocol):
    """A store as it was at one moment."""

    @property
    def metadata(self) -> Metadata: ...

    def documents(self, collection: str) -> AsyncGenerator[list[Doc], None]:
        """All of a collection in the order of the ids, in non-empty pages."""


class Store(ABC):
    def __init__(self) -> None:
        self.history = History()
        """A transaction begins at `history.now`."""

    @property
    @abstractmethod
    def has_transactions(self) -> bool:
        """Whether checks hold between processes, and several changes commit together.

        If not, checks hold within this process, and a transaction may have only one change.
        """

    @property
    def trusts_reads(self) -> bool:
        """Whether the `old` of each change must have been read since its transaction began.

        If not, the store compares it with the stored document, and so it may be a guess.
        """
        return False

    @property
    @abstractmethod
    def description(self) -> str:
        """Which store this is and where, for start-up to say. Holds no secret."""

    @abstractmethod
    async def open(self, *, create: bool) -> None:
        """Connect and check the format. With `create`, initialise a store that is not yet.

        Initialising makes `users`, the logins, `ADMIN_USER`, `ADMIN_GROUP` and options `{}`.
        After `UNAVAILABLE`, from this or any other call, calling it again reconnects.
        """

    @abstractmethod
    async def close(self) -> None:
        """Let go of everything. Safe at any time, and more than once."""

    @abstractmethod
    async def get(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        """The document for each of these valid ids, in their order. Ids may repeat."""

    @abstractmethod
    def scan(self, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
        """The rows of a range, in non-empty pages of bounded size, read at the caller's pace."""

    def skim(self, collection: str, scan: Scan) -> AsyncGenerator[Sequence[Doc], None]:
        """As `scan`, for a reader who sorts: a page may be `EncodedRows`, in any order."""
        return self.scan(collection, scan)

    @abstractmethod
    async def count(self, collection: str, scans: Sequence[Scan]) -> list[int]:
        """How many rows each scan would give."""

    async def first_pages(self, collection: str, scans: Sequence[Scan]) -> list[list[Doc]]:
        """All rows of each scan, which has a `limit`. Many short ranges take one round trip."""
        found = []
        for scan, (rows, whole) in zip(scans, await self._starts(collection, scans), strict=True):
            if not whole and len(rows) != scan.limit:
                left = scan.limit and scan.limit - len(rows)
                rest = replace(scan, after=rows[-1] if rows else scan.after, limit=left)
                async with aclosing(self.scan(collection, rest)) as pages:
                    async for page in pages:
                        rows.extend(page)
            found.append(rows)
        return found

    @abstractmethod
    async def _starts(self, collection: str, scans: Sequence[Scan]) -> list[tuple[list[Doc], bool]]:
        """The first rows of each scan, and whether they are known to be all of them."""

    @abstractmethod
    async def transact(self, transactions: Sequence[Transaction]) -> list[Outcome]:
        """Commit each transaction whose checks hold, in order, and each whole or not at all.

        The documents are clean. What is committed is on disk on return, and reads show it.
        """

    @abstractmethod
    async def commit(self, collection: str, changes: Sequence[Change]) -> list[bool]:
        """Load documents in bulk, into a store that nobody else is writing to.

        It applies each change whose `old` is the whole stored document, and says which applied.
        The ids are distinct and the documents are clean. What applied is on disk on return.
        """

    @abstractmethod
    async def start_transactions(self) -> None:
        """Make what transactions need, and raise the stamp so that older versions stop."""

    @abstractmethod
    def snapshot(self) -> AbstractAsyncContextManager[Snapshot]:
        """Writers go on meanwhile. Without `has_transactions`, it may show some of their work."""

    @abstractmethod
    async def follow(
        self,
        collection: str,
        on_changes: Callable[[list[Change]], None],
        on_lost: Callable[[HorizonError], None],
    ) -> Feed:
        """Report every change made after this returns, in order for each document.

        If changes may have been missed, or the store is closed, `on_lost` is called once and the
        feed is over. Either callback may close the feed.
        """

    @abstractmethod
    async def metadata(self) -> Metadata:
        """The collections, indexes and rules. Never a mix of two `put_rules`."""

    @abstractmethod
    async def metadata_may_have_changed(self) -> None:
        """Return as soon as the rules may have changed, and within a second in any case.

        Raises at once when the store can no longer tell.
        """

    @abstractmethod
    async def put_rules(self, rules: StoredRules) -> None:
        """Replace all rules, and raise the store's stamp to their `format`, in one step."""

    @abstractmethod
    async def restore_admin(self) -> None:
        """Add `ADMIN_USER` and `ADMIN_GROUP` where nothing has their id, and change no other."""

    @abstractmethod
    async def create_collection(self, name: str) -> None:
        """Make the collection unless it exists, and wait until it can be written."""

    @abstractmethod
    async def rename_collection(self, old: str, new: str) -> None:
        """Move documents and indexes at once: a kill leaves them under one name or the other.

        Does nothing if `old` does not exist, and raises `SetupError` if both do.
        """

    @abstractmethod
    async def drop_collection(self, name: str) -> None:
        """Remove the collection, if it exists, with its documents and indexes."""

    @abstractmethod
    async def create_index(
        self, collection: str, index: Index, progress: Callable[[float], None] | None = None
    ) -> None:
        """Make or finish the index and wait for it. `progress` gets fractions from 0 to 1."""

    @abstractmethod
    async def drop_index(self, collection: str, index: Index) -> None:
        """Remove the index if it exists."""
