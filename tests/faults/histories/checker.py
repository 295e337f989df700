"""Decides whether a history of reads and appends is strictly serializable, as Jepsen's Elle does.

Every appended item is unique, so a read of a list shows who wrote it, and in what order. That gives
the dependencies between transactions:

    ww     B appended next after A
    wr     B read a list that ended with A's item
    rw     A read a list, and B appended next
    time   A was answered before B was sent

A cycle of them means that no order of the transactions explains what the clients saw.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import Enum
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple


class Read(NamedTuple):
    key: str
    items: list


class Append(NamedTuple):
    key: str
    item: int


class Ending(Enum):
    COMMITTED = "its reads and its appends count"
    REFUSED = "its reads count, since the client was told of them, and its appends must be gone"
    FAILED = "its appends must be gone"
    UNKNOWN = "its appends are all there or all gone, and may have come at any later time"


@dataclass(eq=False)
class Recorded:
    """One transaction, as its client saw it."""

    steps: list
    ending: Ending = Ending.COMMITTED
    began: float = 0
    ended: float = math.inf

    @property
    def appends(self):
        return [step for step in self.steps if isinstance(step, Append)]


class Anomaly(AssertionError):
    def __init__(self, kind, *evidence):
        super().__init__("\n".join([kind, *map(str, evidence)]))
        self.kind = kind


def check_history(history, final):
    """Raises `Anomaly`. `final` has each list as it was when all transactions were over."""
    authors = {append: one for one in history for append in one.appends}
    _check_appends(history, final, authors)
    before = defaultdict(dict)

    def depends(later, earlier, kind):
        if later is not earlier:
            before[later][earlier] = kind

    for key, items in final.items():
        for first, second in pairwise(items):
            depends(authors[key, second], authors[key, first], "ww")
    for one in history:
        for key, seen in _reads_of_others(one):
            items = final.get(key, [])
            if seen != items[: len(seen)]:
                raise Anomaly("a read of a state that never was", one, items)
            if seen and authors[key, seen[-1]] is one:
                raise Anomaly("a read of its own later append", one)
            if seen:
                depends(one, authors[key, seen[-1]], "wr")
            if len(seen) < len(items):
                depends(authors[key, items[len(seen)]], one, "rw")

    # Each answer is a moment, and the moments form a chain, which saves an edge for every pair.
    answered = [one for one in history if one.ending is not Ending.UNKNOWN]
    moments = sorted({one.ended for one in answered})
    for earlier, later in pairwise(moments):
        depends(later, earlier, "time")
    for one in answered:
        depends(one.ended, one, "time")
    for one in history:
        if passed := bisect_left(moments, one.began):
            depends(one, moments[passed - 1], "time")

    try:
        TopologicalSorter(before).prepare()
    except CycleError as error:
        edges = [(a, before[b][a]) for a, b in pairwise(error.args[1]) if isinstance(a, Recorded)]
        raise Anomaly("a cycle", *(f"{one} --{kind}-->" for one, kind in edges)) from None


def _check_appends(history, final, authors):
    stored = Counter(Append(key, item) for key, items in final.items() for item in items)
    for append, count in stored.items():
        if append not in authors:
            raise Anomaly("an item that nobody appended", append)
        if count > 1:
            raise Anomaly("an append that was made twice", authors[append])
    for one in history:
        made = [append in stored for append in one.appends]
        if one.ending is Ending.COMMITTED and not all(made):
            raise Anomaly("a lost append", one)
        if one.ending in (Ending.REFUSED, Ending.FAILED) and any(made):
            raise Anomaly("an append of a failed transaction", one)
        if any(made) and not all(made):
            raise Anomaly("half a transaction", one)
        for key in {append.key for append in one.appends} if any(made) else ():
            own = [append.item for append in one.appends if append.key == key]
            if own != [item for item in final[key] if item in own]:
                raise Anomaly("appends out of their order", one)


def _reads_of_others(transaction):
    """Each read, without the transaction's own earlier appends, with which it must end."""
    own = defaultdict(list)
    for step in transaction.steps:
        if isinstance(step, Append):
            own[step.key].append(step.item)
            continue
        others = len(step.items) - len(own[step.key])
        if step.items[max(others, 0) :] != own[step.key]:
            raise Anomaly("a read that lacks its own append", transaction)
        yield step.key, step.items[:others]
