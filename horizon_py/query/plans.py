"""The choice of index.

A row that lacks one of an index's fields is not in that index. So an index serves a read only if
every one of its fields is a field that the wanted rows are known to have.
"""

from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

from horizon_py.errors import HorizonError
from horizon_py.query.documents import check_id
from horizon_py.query.indexes import EACH, PRIMARY, Bound, Index, Scan
from horizon_py.query.keys import token_of
from horizon_py.query.selection import Selection
from horizon_py.query.values import ID, Json, Path, same

_SHORT_ID = 100


class Slice(NamedTuple):
    """A part of a collection that an index may reach. Every value here has a key."""

    equal: dict[Path, Json]
    low: dict[Path, Bound]
    high: dict[Path, Bound]

    def within(self, other: "Slice") -> "Slice | None":
        """A slice with all rows that are in both, or None if there can be none."""
        for path in self.equal.keys() & other.equal.keys():
            # An array may hold both items.
            if not same(self.equal[path], other.equal[path]) and path[-1:] != (EACH,):
                return None
        return Slice(self.equal | other.equal, self.low | other.low, self.high | other.high)


EVERYTHING = Slice({}, {}, {})


class Plan(NamedTuple):
    """Where to look. The rows found include all that are wanted, and may include more."""

    ids: list[Json]
    scans: list[Scan]
    ordered: bool = True
    """Whether each scan gives its rows in the selection's order."""
    tight: bool = True
    """Whether the scans stay within the selection's own range."""

    def is_disjoint(self) -> bool:
        """Whether no row is in two of its scans."""
        if len(self.scans) < 2:
            return True
        index, pinned = self.scans[0].index, len(self.scans[0].prefix)
        alike = all(scan.index == index and len(scan.prefix) == pinned for scan in self.scans)
        prefixes = {token_of(list(scan.prefix)) for scan in self.scans}
        return alike and len(prefixes) == len(self.scans) and index[0][-1] != EACH


class MissingIndex(Exception):
    def __init__(self, index: Index) -> None:
        super().__init__(index)
        self.index = index


def is_id(value: Json) -> bool:
    """Whether a document could have this id. Looking for any other finds nothing."""
    if type(value) is str and len(value) < _SHORT_ID and value.isascii():
        return "\0" not in value
    try:
        check_id(value)
    except HorizonError:
        return False
    return True


def own_plan(selection: Selection, indexes: Collection[Index]) -> Plan:
    """The plan for a selection by itself. Its scans give exactly the rows of their clauses."""
    plan = Plan([], [])
    selection = selection.unsorted()
    for clause in selection.clauses:
        if ID in clause:
            if is_id(clause[ID]):
                plan.ids.append(clause[ID])
            continue
        bounded = bool(selection.low or selection.high)
        index = _own_index(tuple(clause), selection.order, bounded, frozenset(indexes))
        if None not in clause.values():
            plan.scans.append(_ordered_scan(selection, index, clause, len(clause)))
    return plan


@lru_cache(maxsize=1024)
def _own_index(
    equal: tuple[Path, ...], order: Index, bounded: bool, indexes: frozenset[Index]
) -> Index:
    """Raises `MissingIndex`, so that only the fields of real indexes are ever remembered."""
    fitting = [
        index
        for index in (PRIMARY, *indexes)
        if set(equal) == set(index[: len(equal)]) and _sorts(index[len(equal) :], order, bounded)
    ]
    if not fitting:
        raise MissingIndex((*sorted(equal), *order))
    return min(fitting)


def narrowed_plan(
    selection: Selection,
    slices: Iterable[Slice],
    indexes: Collection[Index],
    present: Collection[Path] = (),
) -> Plan | None:
    """A plan that reads only the selection's rows within `slices`, if the indexes allow one.

    Rows that lack one of the `present` fields are not wanted.
    """
    ids: dict[bytes, Json] = {}
    scans: dict[object, Scan] = {}
    ordered = tight = True
    for part in slices:
        for clause in selection.clauses:
            both = None if None in clause.values() else part.within(Slice(clause, {}, {}))
            if both is None:
                continue
            if ID in both.equal:
                if is_id(both.equal[ID]):
                    ids[token_of(both.equal[ID])] = both.equal[ID]
                continue
            known = {ID, *both.equal, *both.low, *both.high, *selection.order, *present}
            choices = [
                choice
                for index in (PRIMARY, *indexes)
                if known.issuperset(index) and (choice := _choose(selection, clause, both, index))
            ]
            if not choices:
                return None
            best = max(choices, key=lambda choice: (choice[:3], choice.scan.index))
            scan = best.scan
            ordered, tight = ordered and best.ordered, tight and best.tight
            bounds = [b and (token_of(b.value), b.closed) for b in (scan.low, scan.high)]
            scans[scan.index, token_of(list(scan.prefix)), *bounds] = scan
    return Plan(list(ids.values()), list(scans.values()), ordered, tight)


class _Choice(NamedTuple):
    tight: bool
    pinned: int
    ordered: bool
    scan: Scan


def _choose(
    selection: Selection, clause: dict[Path, Json], part: Slice, index: Index
) -> _Choice | None:
    """How `index` reaches `part`, or None if it does no better than the clause by itself."""
    pinned = pinned_unsorted = 0
    gains = narrows = False
    for path in index:
        if path not in part.equal:
            break
        narrows = narrows or path not in clause
        # A field of the order must stay in the index's tail, where the bounds and `after` apply.
        if pinned_unsorted == pinned and path not in selection.order:
            pinned_unsorted, gains = pinned + 1, narrows
        pinned += 1
    bounded = bool(selection.low or selection.high)
    if gains and _sorts(index[pinned_unsorted:], selection.order, bounded):
        scan = _ordered_scan(selection, index, part.equal, pinned_unsorted)
        return _Choice(clause.keys() <= set(index), pinned, True, scan)
    following = index[pinned] if pinned < len(index) else ()
    low, high = part.low.get(following), part.high.get(following)
    if low or high or narrows:
        prefix = tuple(part.equal[path] for path in index[:pinned])
        return _Choice(False, pinned, False, Scan(index, prefix, low, high))
    return None


def _sorts(tail: Index, order: Index, bounded: bool) -> bool:
    """Whether these last fields of an index give that order. Ties sort by id."""
    return bool(tail or not bounded) and _without_id(tail) == _without_id(order)


def _without_id(fields: Index) -> Index:
    return fields[:-1] if fields and fields[-1] == ID else fields


def _ordered_scan(selection: Selection, index: Index, equal: dict[Path, Json], pinned: int) -> Scan:
    prefix = tuple([equal[path] for path in index[:pinned]])
    return Scan(index, prefix, selection.low, selection.high, selection.descending, selection.after)
