"""What horizon-py is meant to reach. Comparisons are between figures of the same benchmark."""

import math
import operator
from collections.abc import Iterator
from statistics import median

from msgspec import Struct

from bench.results import Results, figure
from bench.workloads import MAIN, OURS, WORKLOADS

TIMES = "\N{MULTIPLICATION SIGN}"

_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}
_STORES = {"sqlite": "embedded", "rethinkdb": "RethinkDB"}
_MULTIPLES: dict[str, dict[str, float]] = {
    "sqlite": {"read": 9, "scan": 6, "write": 7, "fanout": 20, "inbox": 18},
    "rethinkdb": {"read": 8, "scan": 3, "write": 4.5, "fanout": 18, "inbox": 9},
}
_NOISE = 1.25
"""Allowed for the difference between two runs, where the cost should be equal."""
_COSTS = (
    ("inbox as `where`, over the template form", "inbox-where", "inbox", 1.5),
    ("inbox as `exists`, over the template form", "inbox-exists", "inbox", 1.5),
    ("a read among ten times the rows", "read-100k", "read", _NOISE),
    ("a row of a scan ten times as long", "scan-1000", "scan", _NOISE),
    ("an inbox write beside ten times the watches", "inbox", "inbox-500", _NOISE),
    ("a delivery to ten times the watchers", "fanout", "fanout-100", _NOISE),
    ("a read under ten times the rules", "rules-30", "read", 10),
    ("a document of a batch ten times as large", "batch-100", "batch-10", _NOISE),
    ("a room under `exists`, over one without a rule", "room", "room-open", 1.3),
    ("a share among 10,000, over one among 1,000", "grants-10k", "grants-1k", 1.5),
    ("a share among 10,000, over a plain watched write", "grants-10k", "watched-write", 3),
    ("a write beside 2,000 watched ranges, over 200", "ranges-2000", "ranges-200", 1.3),
    ("a write with a `shape`, over a plain one", "write-shape", "write-plain", 1.1),
    ("a write with `unique`, over a plain one", "write-unique", "write-plain", None),
    ("a write with `references`, over a plain one", "write-references", "write-plain", None),
    ("a write with `transactions`, over a plain one", "write-journal", "write-plain", None),
    (
        "a write under `exists`, `unique` and a reference, over a plain one",
        "write-guarded",
        "write-plain",
        2,
    ),
    (
        "a listed task's change among ten times the tasks",
        "tasks-watch-100k",
        "tasks-watch-10k",
        1.5,
    ),
)
_OVER_POCKETBASE: dict[str, dict[str, float]] = {
    "sqlite": {
        **dict.fromkeys(MAIN, 1),
        "room": 1,
        "reconnect": 1,
        "tasks-fetch": 2,
        "transfer": 3,
    },
    "rethinkdb": {"room": 1, "reconnect": 1},
}


class Goal(Struct, frozen=True):
    what: str
    store: str
    target: str
    measured: str
    met: bool | None
    """None for a figure that is only reported."""


def judge(results: Results) -> list[Goal]:
    """The goals whose figures were all measured."""
    goals: list[Goal] = []
    for target in OURS:
        for part in (_speed, _service, _counts, _costs):
            goals += part(results, target)
    if results.dev_start_seconds:
        seconds = median(results.dev_start_seconds)
        goals.append(_goal("`hz serve --dev` is ready", "sqlite", seconds, "≤", 1, " s"))
    return goals


def _goal(
    what: str, target: str, value: float, relation: str, bound: float | None, unit: str
) -> Goal:
    if bound is None:
        return Goal(what, _STORES[target], "", figure(value) + unit, None)
    met = _RELATIONS[relation](value, bound)
    return Goal(what, _STORES[target], f"{relation} {bound:g}{unit}", figure(value) + unit, met)


def _speed(results: Results, target: str) -> Iterator[Goal]:
    for name in MAIN:
        runs = results.medians(name)
        if target in runs and "horizon" in runs:
            ratio, wanted = runs[target].rate / runs["horizon"].rate, _MULTIPLES[target][name]
            yield _goal(f"{name}: rate over Horizon 2.0's", target, ratio, "≥", wanted, TIMES)
    for name, wanted in _OVER_POCKETBASE[target].items():
        runs = results.medians(name)
        if target in runs and "pocketbase" in runs:
            ratio = runs[target].rate / runs["pocketbase"].rate
            yield _goal(f"{name}: rate over PocketBase's", target, ratio, "≥", wanted, TIMES)


def _service(results: Results, target: str) -> Iterator[Goal]:
    if inbox := results.medians("inbox").get(target):
        size = inbox.gateway_kb_per_watcher
        yield _goal("gateway memory per watching user", target, size, "≤", 18, " KB")
    if room := results.medians("room").get(target):
        size = room.gateway_kb_per_watcher
        yield _goal("gateway memory per member of a room", target, size, "≤", 25, " KB")
    if crowd := results.medians("crowd").get(target):
        # The load is open loop, so a server that cannot hold the rate fails on latency.
        workload = WORKLOADS["crowd"]
        what = f"p99 delivery, {workload.watchers:,} users, {workload.rate:,} writes/s"
        yield _goal(what, target, crowd.p99_ms, "<", 100, " ms")
    for name in ("lone-read", "lone-delivery"):
        runs = results.medians(name)
        if target in runs and "horizon" in runs:
            ratio = runs[target].p50_ms / runs["horizon"].p50_ms
            yield _goal(f"{name}: median time over Horizon 2.0's", target, ratio, "≤", 1, TIMES)


def _counts(results: Results, target: str) -> Iterator[Goal]:
    count, rows, native, live = (
        results.medians(name).get(target)
        for name in ("count", "count-rows", "count-native", "live-count")
    )
    if count and rows:
        ratio = rows.cost / count.cost if count.cost else math.inf
        bound = 20 if target == "sqlite" else None
        yield _goal(
            "CPU: reading 100,000 rows, over counting them", target, ratio, "≥", bound, TIMES
        )
    if count and native:
        ratio = count.p50_ms / native.p50_ms
        yield _goal("count: median time over RethinkDB's own", target, ratio, "≤", 1.5, TIMES)
    if live:
        size, what = live.gateway_kb_per_watcher / 1e3, "a live count of a million rows"
        yield _goal(f"gateway memory for {what}", target, size, "<", 16, " MB")
        yield _goal(f"the start of {what}", target, live.watch_seconds, "<", None, " s")


def _costs(results: Results, target: str) -> Iterator[Goal]:
    for what, name, base_name, bound in _COSTS:
        sample, base = results.medians(name).get(target), results.medians(base_name).get(target)
        if sample and base:
            ratio = sample.cost / base.cost if base.cost else math.inf
            yield _goal(f"CPU: {what}", target, ratio, "≤", bound, TIMES)
