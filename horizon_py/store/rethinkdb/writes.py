"""Conditional writes, many to a query. The server compares, and sends back only ids."""

import asyncio
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
from rethinkdb import r
from rethinkdb.errors import ReqlOpFailedError, ReqlPermissionError

from horizon_py.errors import Code, HorizonError, SetupError, outcome_unknown
from horizon_py.query.keys import id_key
from horizon_py.query.values import Json
from horizon_py.store.base import Change
from horizon_py.store.rethinkdb.connection import Disconnected, Term
from horizon_py.store.rethinkdb.project import FAILURES, Project

# The server cuts a longer write into pieces of this size, and waits for the disk after each.
# Sent as separate queries, they wait together.
_ROWS_PER_QUERY = 128
_BYTES_PER_QUERY = 4 * 1024 * 1024
_encode = msgspec.json.Encoder().encode


class _Part(NamedTuple):
    inserts: bool
    text: str
    ids: list[Json]


async def commit(
    project: Project, collection: str, changes: Sequence[Change], guard: Term = None
) -> list[bool]:
    """Which changes applied. With a `guard`, each query applies none unless it finds that true."""
    inserts = [change for change in changes if change.old is None]
    others = [change for change in changes if change.old is not None]
    parts = [*_split(inserts), *_split(others)]
    if len(parts) == 1:
        results = [await _run(project, collection, parts[0], guard)]
    else:
        results = await asyncio.gather(*(_run(project, collection, part, guard) for part in parts))
    applied = [id_ for result in results if isinstance(result, list) for id_ in result]
    errors = [result for result in results if isinstance(result, Exception)]
    for error in errors:
        if isinstance(error, HorizonError) and error.code is Code.OUTCOME_UNKNOWN:
            raise error
    if errors and applied:
        raise outcome_unknown() from errors[0]
    if errors:
        raise errors[0]
    if len(applied) == len(changes):
        return [True] * len(changes)
    keys = set(map(id_key, applied))
    return [id_key(_id_of(change)) in keys for change in changes]


def _id_of(change: Change) -> Json:
    doc = change.old or change.new
    if doc is None:
        raise ValueError("a change needs an old or a new document")
    return doc["id"]


def _split(changes: list[Change]) -> Iterator[_Part]:
    """Changes of one kind in even parts, none near the size at which the server hangs up."""
    if not changes:
        return
    pieces = -(-len(changes) // _ROWS_PER_QUERY)
    if pieces == 1:
        inserts = changes[0].old is None
        text = _encode([change.new for change in changes] if inserts else changes)
        if len(text) <= _BYTES_PER_QUERY or len(changes) == 1:
            yield _Part(inserts, text.decode(), list(map(_id_of, changes)))
            return
        pieces = 2
    size = -(-len(changes) // pieces)
    for start in range(0, len(changes), size):
        yield from _split(changes[start : start + size])


async def _run(
    project: Project, collection: str, part: _Part, guard: Term
) -> list[Json] | HorizonError | SetupError:
    """The ids of the changes that applied. Errors are returned, to be weighed together."""
    table = project.table(collection)
    term = _insert(table, part) if part.inserts else _replace(table, part)
    if guard is not None:
        term = r.branch(guard, term, [])
    try:
        # The batch size keeps an insert in one piece, so that it cannot fail half-way.
        applied = await project.connection.run(term, max_batch_bytes=2**30)
    except FAILURES as error:
        failure = await _explain(project, collection, part, error)
        failure.__cause__ = error
        return failure
    return part.ids if applied is None else list(applied)


def _insert(table: Term, part: _Part) -> Term:
    several = len(part.ids) > 1
    result = table.insert(
        r.json(part.text), conflict="error", durability="hard", return_changes=several
    )
    return result.do(
        lambda done: r.branch(
            done["inserted"].eq(len(part.ids)),
            None,
            done["changes"]["new_val"]["id"] if several else [],
        )
    )


def _replace(table: Term, part: _Part) -> Term:
    def replace_all(pairs: Term, by_id: Term) -> Term:
        # A row that is deleted after it was selected arrives as null, and fails at its `id`.
        return table.get_all(r.args(pairs.map(lambda pair: pair[0]["id"]))).replace(
            lambda row: by_id[row["id"].to_json_string()].do(
                lambda pair: r.branch(row.eq(pair[0]), pair[1], r.error("changed"))
            ),
            durability="hard",
            return_changes="always",
        )

    def with_pairs(pairs: Term) -> Term:
        by_id = pairs.map(lambda pair: [pair[0]["id"].to_json_string(), pair]).coerce_to("object")
        return r.do(pairs, by_id, replace_all)

    def verdict(done: Term) -> Term:
        applied = done["changes"].default([]).filter(lambda row: row.has_fields("error").not_())
        everything = done["replaced"].add(done["deleted"]).eq(len(part.ids))
        return r.branch(everything, None, applied["old_val"]["id"])

    return r.json(part.text).do(with_pairs).do(verdict)


async def _explain(
    project: Project, collection: str, part: _Part, error: Exception
) -> HorizonError | SetupError:
    if isinstance(error, Disconnected):
        return outcome_unknown() if error.sent else await project.explain(error)
    failure = await project.explain(error, collection)
    if isinstance(error, ReqlPermissionError):
        return failure
    # A selection is replaced in batches, so one may fail cleanly after another has applied.
    in_one_piece = part.inserts or len(part.ids) == 1
    gone = isinstance(failure, HorizonError) and failure.code is Code.NO_COLLECTION
    if isinstance(error, ReqlOpFailedError) and (in_one_piece or gone):
        return failure
    return outcome_unknown()
