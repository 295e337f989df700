"""What is measured: the traffic that runs on each dataset."""

from typing import Literal, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from bench.datasets import Access, Dataset
from bench.rows import SHELVES, WINDOW
from bench.tasks import WORKSPACES

OURS = ("sqlite", "rethinkdb")
TARGETS = {
    "sqlite": "horizon-py, SQLite",
    "rethinkdb": "horizon-py, RethinkDB",
    "horizon": "Horizon 2.0, RethinkDB",
    "pocketbase": "PocketBase",
}

Kind: TypeAlias = Literal[
    "read",
    "scan",
    "write",
    "transfer",
    "race",
    "fanout",
    "inbox",
    "reconnect",
    "grants",
    "count",
    "count-rows",
    "count-native",
    "live-count",
    "list",
    "live-list",
]
_UNITS: dict[Kind, str] = {
    "read": "reads",
    "scan": "rows",
    "transfer": "transfers",
    "race": "calls",
    "fanout": "deliveries",
    "reconnect": "joins",
    "count": "counts",
    "count-rows": "counts",
    "count-native": "counts",
    "list": "lists",
}


class Workload(Struct, frozen=True):
    name: str
    kind: Kind
    dataset: Dataset
    sockets: int
    """Users who send requests."""
    in_flight: int
    watchers: int = 0
    batch: int = 1
    """Documents in one write."""
    pause: float = 0
    """Seconds between an answer and the next request."""
    rate: int = 0
    """If set, requests a second, sent on schedule whether or not the earlier ones are answered."""
    targets: tuple[str, ...] = tuple(TARGETS)
    runs: int = 3
    seconds: float = 2.5
    """How long each run is measured."""

    @property
    def unit(self) -> str:
        """What one operation is."""
        return _UNITS.get(self.kind, "writes" if self.batch == 1 else "documents")

    def shrunk(self, factor: int) -> "Workload":
        """The same traffic with fewer rows and watchers, to try the harness."""
        data = self.dataset
        rows = max(
            data.rows // factor, min(data.rows, 1_000 if data.access == "tasks" else SHELVES)
        )
        if data.users <= SHELVES:
            return replace(self, dataset=replace(data, rows=rows))
        users = max(data.users // factor, self.sockets)
        watchers = max(self.watchers // factor, 1)
        return replace(self, dataset=replace(data, users=users, rows=rows), watchers=watchers)


_DOCS = Dataset("owner", users=50, rows=10_000)
_INBOXES = Dataset("template", users=5_000)

_READ = Workload("read", "read", _DOCS, sockets=50, in_flight=200)
_SCAN = Workload("scan", "scan", _DOCS, sockets=50, in_flight=50)
_WRITE = Workload("write", "write", _DOCS, sockets=50, in_flight=200)
_FANOUT = Workload(
    "fanout", "fanout", Dataset("feed", 1_000, WINDOW), sockets=4, in_flight=4, watchers=1_000
)
_INBOX = Workload("inbox", "inbox", _INBOXES, sockets=50, in_flight=50, watchers=5_000)

MAIN = {each.name: each for each in (_READ, _SCAN, _WRITE, _FANOUT, _INBOX)}


def _ours(base: Workload, name: str, **changes: object) -> Workload:
    return replace(base, **{"name": name, "targets": OURS, "seconds": 1.5} | changes)


def _lone(base: Workload, name: str, **changes: object) -> Workload:
    # The pause lets the server fall idle, which is when waiting for a batch would show.
    targets = (*OURS, "horizon")
    return _ours(base, name, sockets=1, in_flight=1, pause=0.003, targets=targets, **changes)


def _single(name: str, kind: Kind, dataset: Dataset, **changes: object) -> Workload:
    """One request at a time, so that nothing is batched."""
    return _ours(Workload(name, kind, dataset, sockets=1, in_flight=1), name, **changes)


def _constrained(access: Access, runs: int = 3) -> Workload:
    return _ours(_WRITE, f"write-{access}", dataset=Dataset(access, users=50), runs=runs)


def _live_list(name: str, rows: int) -> Workload:
    dataset = replace(_TASKS, rows=rows)
    return _ours(_LIST, name, kind="live-list", dataset=dataset, watchers=WORKSPACES)


_WITH_POCKETBASE = (*OURS, "pocketbase")
_ROOM = Dataset("room", 1_000, WINDOW)
_RANGES = Dataset("ranges", 2_000)
_COUNTED = Dataset("count", 2, 100_000)
_TASKS = Dataset("tasks", WORKSPACES, 100_000)
_LIST = Workload("tasks-fetch", "list", _TASKS, sockets=WORKSPACES, in_flight=WORKSPACES)
_CROWD = replace(_INBOXES, users=10_000)

CASES: dict[str, tuple[Workload, ...]] = {
    "lone": (_lone(_READ, "lone-read"), _lone(_INBOX, "lone-delivery", watchers=1)),
    "scaling": (
        _ours(_INBOX, "inbox-where", dataset=replace(_INBOXES, access="where")),
        _ours(_INBOX, "inbox-exists", dataset=replace(_INBOXES, access="exists")),
        # A backlog takes time to show in an open loop, and the first pings are due in it.
        _ours(_INBOX, "crowd", dataset=_CROWD, watchers=10_000, rate=1_000, seconds=22, runs=1),
        _ours(_INBOX, "inbox-500", watchers=500),
        _ours(_FANOUT, "fanout-100", watchers=100),
        _ours(_READ, "read-100k", dataset=replace(_DOCS, rows=100_000)),
        _ours(_SCAN, "scan-1000", dataset=replace(_DOCS, rows=100_000)),
        _ours(
            _SCAN, "scan-general", dataset=replace(_DOCS, general=True), targets=(*OURS, "horizon")
        ),
        _ours(_READ, "rules-30", dataset=replace(_DOCS, rules=30)),
        _ours(_WRITE, "batch-10", sockets=4, in_flight=4, batch=10),
        _ours(_WRITE, "batch-100", sockets=4, in_flight=4, batch=100),
    ),
    "rooms": (
        _ours(_FANOUT, "room", dataset=_ROOM, targets=_WITH_POCKETBASE),
        _ours(_FANOUT, "room-open", dataset=replace(_ROOM, access="open-room")),
    ),
    "grants": (
        _single("watched-write", "inbox", _INBOXES, watchers=1),
        _single("grants-1k", "grants", Dataset("grants", 2, 1_000), watchers=1),
        _single("grants-10k", "grants", Dataset("grants", 2, 10_000), watchers=1),
    ),
    "ranges": (
        _ours(_INBOX, "ranges-200", dataset=_RANGES, watchers=200),
        _ours(_INBOX, "ranges-2000", dataset=_RANGES, watchers=2_000),
    ),
    "counts": (
        _single("count", "count", _COUNTED),
        _single("count-rows", "count-rows", _COUNTED),
        _single("count-native", "count-native", _COUNTED, targets=("rethinkdb",)),
    ),
    "million": (
        _single(
            "live-count",
            "live-count",
            Dataset("tally", 4, 10**6),
            watchers=1,
            sockets=4,
            in_flight=4,
            runs=1,
        ),
    ),
    "joins": (
        _ours(
            _INBOX,
            "reconnect",
            kind="reconnect",
            dataset=replace(_INBOXES, rows=10_000),
            targets=_WITH_POCKETBASE,
        ),
    ),
    "constraints": (
        _constrained("plain"),
        replace(_constrained("journal"), targets=("rethinkdb",)),
        _constrained("shape"),
        _constrained("unique", runs=1),
        _constrained("references", runs=1),
        _constrained("guarded"),
    ),
    "transactions": (
        _ours(
            _WRITE,
            "transfer",
            kind="transfer",
            dataset=Dataset("bank", users=50),
            in_flight=100,
            targets=_WITH_POCKETBASE,
        ),
        _ours(
            _WRITE,
            "racers",
            kind="race",
            dataset=Dataset("shop", users=20),
            sockets=20,
            in_flight=20,
        ),
    ),
    "tasks": (
        _ours(_LIST, "tasks-fetch", targets=_WITH_POCKETBASE),
        _live_list("tasks-watch-10k", 10_000),
        _live_list("tasks-watch-100k", 100_000),
    ),
}
"""The further workloads, grouped with those that they are compared with."""
EXTRA = {each.name: each for case in CASES.values() for each in case}
WORKLOADS = MAIN | EXTRA
