"""Point reads and index ranges."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, closing
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from msgspec.structs import replace
from rethinkdb import r

from horizon_py.query.indexes import PRIMARY, Bound, Index, Scan, is_array_index
from horizon_py.query.keys import compound_key, fields_key, id_key, id_name
from horizon_py.query.values import Doc, Json, lookup
from horizon_py.store.rethinkdb.connection import Cursor, Term, datum
from horizon_py.store.rethinkdb.project import FAILURES, Project, index_name, index_value

_IDS_PER_QUERY = 1024
_MIN_PAGE_ROWS = 256
_LONG_PAGE_ROWS = 512
_MAX_PAGE_ROWS = 2048
_MOST_UNORDERED_ROWS = 8192
_UNORDERED_BATCHES = 4
"""Each has at most about a megabyte."""
_RANGES_PER_QUERY = 16
"""The server takes one query's ranges in turn, and separate queries side by side."""
_SHORT_KEY_BYTES = 40
"""RethinkDB keeps over 100 bytes of an index's key, in a form about twice as long as ours."""
_id_of = itemgetter("id")


class _Edge(NamedTuple):
    term: Term
    closed: bool


async def get(project: Project, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
    table = project.table(collection)
    if len(ids) == 1:
        return [await project.run(table.get(datum(ids[0])), collection)]
    keys = list(map(id_name, ids))
    distinct = list(dict(zip(keys, ids, strict=True)).values())
    found: dict[str | bytes, Doc] = {}
    for start in range(0, len(distinct), _IDS_PER_QUERY):
        rows = table.get_all(r.args(datum(distinct[start : start + _IDS_PER_QUERY])))
        for doc in await project.run(rows.coerce_to("array"), collection):
            found[id_name(doc["id"])] = doc
    return list(map(found.get, keys))


async def scan(project: Project, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
    try:
        async with aclosing(_pages(project, collection, scan)) as pages:
            async for page in pages:
                yield page
    except FAILURES as error:
        raise await project.explain(error, collection, scan.index) from error


async def count(project: Project, collection: str, scans: Sequence[Scan]) -> list[int]:
    """The server counts. Only a range that may hold strays is read, and counted here."""
    table = project.table(collection)
    pairs = await _run_all(project, collection, scans, [_count_term(table, s) for s in scans])
    counts = []
    for one, (total, suspects) in zip(scans, pairs, strict=True):
        exact = min(total, one.limit or total)
        if suspects:
            exact = 0
            async with aclosing(scan(project, collection, replace(one, fields=()))) as pages:
                async for page in pages:
                    exact += len(page)
        counts.append(exact)
    return counts


async def starts(
    project: Project, collection: str, scans: Sequence[Scan]
) -> list[tuple[list[Doc], bool]]:
    """The first rows of each scan, and whether they are known to be all of them."""
    indexes = {one.index for one in scans}
    alike = len(indexes) == 1 < len(scans) and not is_array_index(scans[0].index)
    if alike and all(map(_is_equality, scans)):
        try:
            if whole := await _equal_rows(project, collection, scans):
                return [(rows, True) for rows in whole]
        except FAILURES as error:
            raise await project.explain(error, collection, *indexes) from error
    table = project.table(collection)
    limits = [min(one.limit or one.page, _MAX_PAGE_ROWS) for one in scans]
    terms = [
        _ordered_rows(table, replace(one, limit=limit)).coerce_to("array")
        for one, limit in zip(scans, limits, strict=True)
    ]
    batches = await _run_all(project, collection, scans, terms)
    return [
        (_without_strays(batch, one), len(batch) < limit)
        for one, limit, batch in zip(scans, limits, batches, strict=True)
    ]


async def _run_all(
    project: Project, collection: str, scans: Sequence[Scan], terms: Sequence[Term]
) -> list[Json]:
    queries = [
        project.connection.run(r.expr(terms[start : start + _RANGES_PER_QUERY]))
        for start in range(0, len(terms), _RANGES_PER_QUERY)
    ]
    try:
        return [result for results in await asyncio.gather(*queries) for result in results]
    except FAILURES as error:
        raise await project.explain(error, collection, *{one.index for one in scans}) from error


def _count_term(table: Term, scan: Scan) -> Term:
    """The rows that the server finds in the range, and whether strays may be among them."""
    if scan == Scan(PRIMARY, descending=scan.descending, page=scan.page, fields=scan.fields):
        return r.expr([table.count(), False])
    rows = _after(_between(table, scan), scan)
    rows = rows if scan.limit is None else rows.limit(scan.limit)
    if not _may_have_strays(scan):
        return r.expr([rows.count(), False])
    key = compound_key(scan.prefix) or b""
    in_arrays_only = len(scan.prefix) == len(scan.index) - 1 and len(key) <= _SHORT_KEY_BYTES
    if not in_arrays_only or any(type(value) is list for value in scan.prefix):
        return r.expr([0, rows.is_empty().not_()])
    # Arrays sort before every other value.
    arrays = _between(table, Scan(scan.index, scan.prefix, high=Bound(False, closed=False)))
    return r.expr([rows.count(), arrays.is_empty().not_()])


async def _pages(project: Project, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
    table = project.table(collection)
    few = await _few_equal_rows(project, collection, scan)
    if few is not None:
        for start in range(0, len(few), _LONG_PAGE_ROWS):
            yield few[start : start + _LONG_PAGE_ROWS]
        return
    left = scan.limit
    while True:
        received = 0
        with closing(_open_cursor(project, _ordered_rows(table, scan), scan)) as cursor:
            while not cursor.finished and left != 0:
                batch = await cursor.next_batch()
                received += len(batch)
                page = _without_strays(batch, scan)[:left]
                if page:
                    left = None if left is None else left - len(page)
                    scan = replace(scan, after=page[-1])
                    yield page
        if left == 0 or received != scan.limit:
            return
        # Strays used up some of the limit, and there is no telling how many more follow.
        scan = replace(scan, limit=None)


def _is_equality(scan: Scan) -> bool:
    return len(scan.prefix) == len(scan.index) and scan.after is None


async def _few_equal_rows(project: Project, collection: str, scan: Scan) -> list[Doc] | None:
    if not _is_equality(scan) or (scan.limit is not None and scan.limit < _MIN_PAGE_ROWS):
        return None
    read_all = partial(_equal_rows, project, collection)
    if scan.fields is None and not is_array_index(scan.index):
        return await project.sharing.rows(collection, scan, read_all)
    found = await read_all([scan])
    return found[0] if found else None


async def _equal_rows(
    project: Project, collection: str, scans: Sequence[Scan]
) -> list[list[Doc]] | None:
    """All rows of equality scans on one index, unless they far outnumber those that are wanted.

    Ordering is a good part of the server's work on such a scan, and much cheaper here.
    """
    index = scans[0].index
    keys = [compound_key(one.prefix) for one in scans]
    prefixes = {key: one.prefix for key, one in zip(keys, scans, strict=True)}
    rows = project.table(collection).get_all(
        r.args(datum(list(prefixes.values()))), index=index_name(index)
    )
    if len(scans) == 1:
        rows = _plucked(rows, scans[0])
    # A reader that asks for a short page may want no more, so less is staked on it.
    stakes = (min(one.limit or one.page, one.page) for one in scans)
    most = min(sum(n * (4 if n >= _LONG_PAGE_ROWS else 2) for n in stakes), _MOST_UNORDERED_ROWS)
    most = max(most, _MIN_PAGE_ROWS)
    docs: list[Doc] = []
    options = {"max_batch_rows": most, "min_batch_rows": 1, "first_batch_scaledown_factor": 1}
    with closing(project.connection.cursor(rows, **options)) as cursor:
        for _ in range(_UNORDERED_BATCHES):
            docs += await cursor.next_batch()
            if cursor.finished or len(docs) >= most:
                break
        if not cursor.finished:
            return None
    if len(prefixes) == 1:
        found = {keys[0]: _by_id(_without_strays(docs, scans[0]))}
    else:
        found = {key: _by_id(some) for key, some in _by_key(docs, index).items()}
    return [
        found.get(key, [])[:: -1 if one.descending else 1][: one.limit]
        for key, one in zip(keys, scans, strict=True)
    ]


def _by_key(docs: list[Doc], index: Index) -> dict[bytes | None, list[Doc]]:
    found: dict[bytes | None, list[Doc]] = defaultdict(list)
    if len(index) == len(index[0]) == 1:
        values = list(map(itemgetter(index[0][0]), docs))
        if set(map(type, values)) == {str}:
            # A key is made for each distinct string, not for each row.
            groups = {value: found[id_key(value)] for value in set(values)}
            for value, doc in zip(values, docs, strict=True):
                groups[value].append(doc)
            return found
    for doc in docs:
        found[fields_key(doc, index)].append(doc)
    return found


def _by_id(docs: list[Doc]) -> list[Doc]:
    # Strings sort as their keys do, and most ids are strings.
    if set(map(type, map(_id_of, docs))) == {str}:
        return sorted(docs, key=_id_of)
    return sorted(docs, key=lambda doc: id_key(doc["id"]))


def _open_cursor(project: Project, rows: Term, scan: Scan) -> Cursor:
    # A cursor's batches cannot grow, so a tiny first page would mean tiny pages throughout.
    size = min(max(scan.page, _MIN_PAGE_ROWS), _MAX_PAGE_ROWS)
    return project.connection.cursor(
        rows, max_batch_rows=size, min_batch_rows=1, first_batch_scaledown_factor=1
    )


def _without_strays(batch: list[Doc], scan: Scan) -> list[Doc]:
    """Leave out the rows that RethinkDB indexes though they have no key.

    It follows a path through an array of objects, and it stops looking for nulls and objects
    once a key is long.
    """
    if not _may_have_strays(scan):
        return batch
    paths = scan.index[1:] if is_array_index(scan.index) else scan.index
    return [doc for doc in batch if fields_key(doc, paths) is not None]


def _may_have_strays(scan: Scan) -> bool:
    suspect = len(scan.prefix) < len(scan.index) or any(type(v) is list for v in scan.prefix)
    return suspect and scan.index != PRIMARY


def _ordered_rows(table: Term, scan: Scan) -> Term:
    name = index_name(scan.index)
    ordered = _between(table, scan).order_by(index=r.desc(name) if scan.descending else name)
    rows = _plucked(_after(ordered, scan), scan)
    return rows if scan.limit is None else rows.limit(scan.limit)


def _plucked(rows: Term, scan: Scan) -> Term:
    fields = scan.needed_fields()
    return rows if fields is None else rows.pluck(*fields)


def _between(table: Term, scan: Scan) -> Term:
    low, high = _primary_edges(scan) if scan.index == PRIMARY else _secondary_edges(scan)
    return table.between(
        low.term,
        high.term,
        index=index_name(scan.index),
        left_bound="closed" if low.closed else "open",
        right_bound="closed" if high.closed else "open",
    )


def _after(rows: Term, scan: Scan) -> Term:
    """A range takes in all rows that tie with `after`, since a bound cannot hold an id."""
    if scan.after is None or scan.index == PRIMARY:
        return rows
    fixed = len(scan.prefix)
    values, last = datum(_values_at(scan, scan.after)[fixed:]), datum(scan.after["id"])
    return rows.filter(
        lambda row: r.or_(
            index_value(row, scan.index[fixed:]).ne(values),
            row["id"].lt(last) if scan.descending else row["id"].gt(last),
        )
    )


def _values_at(scan: Scan, doc: Doc) -> list[Json]:
    return [*scan.prefix, *(lookup(doc, path) for path in scan.index[len(scan.prefix) :])]


def _is_within(value: Json, bound: Bound | None, *, upper: bool) -> bool:
    if bound is None:
        return True
    key, limit = id_key(value), id_key(bound.value)
    return bound.closed if key == limit else (key < limit) == upper


def _secondary_edges(scan: Scan) -> tuple[_Edge, _Edge]:
    # A shorter array sorts before all that extend it, and one that ends in `maxval` after them.
    def before(*values: Json) -> _Edge:
        return _Edge(datum(values), closed=False)

    def past(*values: Json) -> _Edge:
        return _Edge(r.expr([*map(datum, values), r.maxval]), closed=False)

    low, high = before(*scan.prefix), past(*scan.prefix)
    if scan.low is not None:
        low = (before if scan.low.closed else past)(*scan.prefix, scan.low.value)
    if scan.high is not None:
        high = (past if scan.high.closed else before)(*scan.prefix, scan.high.value)
    if scan.after is not None and len(scan.prefix) < len(scan.index):
        values = _values_at(scan, scan.after)
        first = values[len(scan.prefix)]
        if scan.descending and _is_within(first, scan.high, upper=True):
            high = past(*values)
        elif not scan.descending and _is_within(first, scan.low, upper=False):
            low = before(*values)
    return _Edge(low.term, closed=True), high


def _primary_edges(scan: Scan) -> tuple[_Edge, _Edge]:
    low, high = scan.low, scan.high
    if scan.after is not None:
        last = Bound(scan.after["id"], closed=False)
        if scan.descending and _is_within(last.value, high, upper=True):
            high = last
        elif not scan.descending and _is_within(last.value, low, upper=False):
            low = last
    return _primary_edge(low, upper=False), _primary_edge(high, upper=True)


def _primary_edge(bound: Bound | None, *, upper: bool) -> _Edge:
    if bound is None:
        return _Edge(r.maxval if upper else r.minval, closed=False)
    above = _next_without_nul(bound.value)
    if above is None:
        return _Edge(datum(bound.value), bound.closed)
    return _Edge(datum(above), closed=not upper)


def _next_without_nul(value: Json) -> Json:
    """The least NUL-free value above one that holds a NUL, which no primary bound may. Or None."""
    if type(value) is str and "\x00" in value:
        return value.partition("\x00")[0] + "\x01"
    if type(value) is list:
        for at, item in enumerate(value):
            above = _next_without_nul(item)
            if above is not None:
                return [*value[:at], above]
    return None
