"""The rows of the journal's table, and the queries on them.

    {"id": 7, "by": "…", "changes": {"events": "[[old, new], …]", …}}       an entry
    {"id": [7, "events"], "of": 2, "skipped": false}                        a mark
    {"id": "floor", "number": 5}                                            the floor
    {"id": [0, 7, "…"], "renewal": "…"}                                     a ticket

An *entry* is a batch of transactions, which is committed once that row exists. Its changes are
text, which RethinkDB need not parse. A *mark* says that an entry's changes to one table have been
applied; the entry is finished when it has as many marks as they are `of`. Entries up to the *floor*
are finished, and may have been deleted. A *ticket* is a gateway's place in `journal_line.py`.
"""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import aclosing
from typing import NamedTuple, TypeAlias

import msgspec
from rethinkdb import r
from rethinkdb.errors import ReqlOpFailedError, ReqlPermissionError

from horizon_py.errors import Code, HorizonError, outcome_unknown
from horizon_py.query.indexes import PRIMARY, Bound, Scan
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import JOURNAL
from horizon_py.store.rethinkdb import reads
from horizon_py.store.rethinkdb.connection import Disconnected, Term, datum
from horizon_py.store.rethinkdb.project import FAILURES, Project
from horizon_py.store.transactions import Change

Part: TypeAlias = tuple[int, str]
"""An entry's number and one of its tables. It is the id of the mark for those changes."""

_ENTRIES_AT_ONCE = 16
_LARGEST_ENTRY = 56 * 1024 * 1024
"""Escaping may double it, and RethinkDB hangs up on a query of 128 MiB."""
_TICKETS = 0  # No entry has this number.
_PAST_NUMBERS = 2**53
_PAST_MARKS = False  # Arrays sort before booleans, and those before numbers.
_decode = msgspec.json.Decoder(list[Change]).decode


class Entry(NamedTuple):
    number: int
    changes: dict[str, list[Change]]

    @classmethod
    def of(cls, row: Doc) -> "Entry":
        return cls(row["id"], {table: _decode(text) for table, text in row["changes"].items()})


class Ticket(NamedTuple):
    last: int
    """The newest entry that its holder knew, so that whoever has waited longest sorts first."""
    gateway: str


class Notices(NamedTuple):
    """What one batch of the feed tells."""

    marks: set[Part]
    tickets: dict[Ticket, bool]
    """Whether each is still held."""

    @classmethod
    def of(cls, batch: list[Json]) -> "Notices":
        notices = cls(set(), {})
        for (number, *rest), is_present in batch:
            if number == _TICKETS:
                notices.tickets[Ticket(*rest)] = is_present
            else:
                notices.marks.add((number, rest[0]))
        return notices


class News(NamedTuple):
    """What has happened after an entry that the reader knows."""

    entries: list[Entry]
    """The next ones, with none left out."""
    marks: set[Part]
    complete: bool
    """Whether there were no more entries."""
    lost: bool
    """Whether the known entry is no part of this journal any more, so that nothing follows it."""


class End(NamedTuple):
    """Where the journal ends, for one who knows nothing of it."""

    last: int
    unfinished: list[Entry]
    marks: set[Part]


async def append(project: Project, number: int, changes: Mapping[str, Sequence[Change]]) -> bool:
    """Whether the entry got this number, and so is committed. Raises `HorizonError`."""
    table = project.table(JOURNAL)
    texts = {name: msgspec.json.encode(some).decode() for name, some in changes.items()}
    if sum(map(len, texts.values())) > _LARGEST_ENTRY:
        message = "The documents that this would change are too large together. Change fewer."
        raise HorizonError(Code.MESSAGE_TOO_LARGE, message)
    token = os.urandom(8).hex()
    entry = {"id": number, "by": token, "changes": texts}
    # A number that was deleted is free again, so the floor is read on both sides of the insert.
    insert = table.insert(entry, conflict="error", durability="hard").do(
        lambda done: [
            r.branch(done["inserted"].eq(1), token, table.get(number)["by"].default(None)),
            _floor(table).lt(number),
        ]
    )
    try:
        result = await project.connection.run(r.branch(_is_known(table, number - 1), insert, None))
    except FAILURES as error:
        is_unsent = isinstance(error, Disconnected) and not error.sent
        if is_unsent or isinstance(error, ReqlPermissionError):
            raise await project.explain(error) from error
        # The query does not say which of its steps has failed.
        if isinstance(error, ReqlOpFailedError) and await _is_free(project, number):
            raise await project.explain(error) from error
        raise outcome_unknown() from error
    if result is None:
        return False
    author, is_above_floor = result
    if author is None or (author == token and not is_above_floor):
        raise outcome_unknown()
    return bool(author == token)


async def _is_free(project: Project, number: int) -> bool:
    try:
        return await project.connection.run(project.table(JOURNAL).get(number).eq(None)) is True
    except FAILURES:
        return False


async def read_news(project: Project, last: int, awaited: Sequence[Part] = ()) -> News:
    """With the marks of those entries, and of the `awaited` parts of earlier ones."""
    table = project.table(JOURNAL)
    # A read of the majority costs a write, so look first.
    following = _of_majority(project).between(last + 1, last + 1 + _ENTRIES_AT_ONCE)
    marks = table.between([last + 1], [last + 1 + _ENTRIES_AT_ONCE])
    new = r.branch(
        table.get(last + 1).eq(None),
        [[], []],
        [following.coerce_to("array"), marks["id"].coerce_to("array")],
    )
    old = table.get_all(r.args(datum(awaited)))["id"].coerce_to("array") if awaited else []
    (rows, new_marks), old_marks, is_known = await project.run(
        r.expr([new, old, _is_known(table, last)])
    )
    by_number = {row["id"]: row for row in rows}
    entries: list[Entry] = []
    while row := by_number.get(last + 1 + len(entries)):
        entries.append(Entry.of(row))
    found = {(number, name) for number, name in (*new_marks, *old_marks)}
    return News(entries, found, len(entries) < _ENTRIES_AT_ONCE, not is_known)


async def find_end(project: Project) -> End:
    """Reads only the marks, and the entries that lack some."""
    table = project.table(JOURNAL)
    newest = _of_majority(project).between(0, _PAST_NUMBERS).order_by(index=r.desc("id")).limit(1)
    numbers, floor = await project.run(r.expr([newest["id"].coerce_to("array"), _floor(table)]))
    last = max([floor, *numbers])
    marks: set[Part] = set()
    counts: Counter[int] = Counter()
    finished = set()
    scan = Scan(PRIMARY, low=Bound([floor + 1], True), high=Bound([last + 1], False))
    async with aclosing(reads.scan(project, JOURNAL, scan)) as pages:
        async for page in pages:
            for mark in page:
                number, name = mark["id"]
                marks.add((number, name))
                counts[number] += 1
                if counts[number] == mark["of"]:
                    finished.add(number)
    wanted = [number for number in range(floor + 1, last + 1) if number not in finished]
    rows = await reads.get(project, JOURNAL, wanted)
    await project.run(newest.count())  # It ends when a majority has the marks that were read.
    return End(last, [Entry.of(row) for row in rows if row], marks)


def is_unapplied(project: Project, part: Part) -> Term:
    """The mark is read first, since it is deleted only after the floor has risen."""
    table = project.table(JOURNAL)
    return r.and_(table.get(list(part)).eq(None), _floor(table).lt(part[0]))


async def mark(project: Project, part: Part, *, of: int, skipped: bool) -> Doc | None:
    """Mark a part as applied. Gives the mark that was there already, if there was one."""
    row = {"id": list(part), "of": of, "skipped": skipped}
    table = project.table(JOURNAL)
    result = table.insert(row, conflict="error", durability="hard")
    marking = r.branch(result["inserted"].eq(1), None, table.get(list(part)).default(row))
    # Changes that were not made may mean that the part has been marked and trimmed since.
    earlier: Doc | None = await project.run(
        r.branch(_floor(table).lt(part[0]), marking, row) if skipped else marking
    )
    return earlier


async def confirm_marks(project: Project, marks: Mapping[Part, int]) -> None:
    """Make sure that a majority has these marks, each given with what it is `of`."""
    table = project.table(JOURNAL)
    # Of one that was lost, nobody knows any more whether it had skipped something.
    rows = datum([{"id": list(part), "of": of, "skipped": True} for part, of in marks.items()])
    kept = _floor(table).do(lambda floor: rows.filter(lambda row: row["id"][0].gt(floor)))
    await project.run(table.insert(kept, conflict="error", durability="hard")["inserted"])


async def put_ticket(project: Project, ticket: Ticket) -> None:
    row = {"id": [_TICKETS, *ticket], "renewal": os.urandom(4).hex()}
    await project.run(project.table(JOURNAL).insert(row, conflict="replace", durability="soft"))


async def remove_ticket(project: Project, ticket: Ticket) -> None:
    await project.run(project.table(JOURNAL).get([_TICKETS, *ticket]).delete(durability="soft"))


def notices(project: Project) -> Term:
    """A feed of new marks and of all changes to tickets. See `Notices.of`."""
    changes = project.table(JOURNAL).between(r.minval, _PAST_MARKS).changes(squash=False)
    return changes.map(
        lambda change: r.branch(
            change["new_val"].default(None).ne(None),
            [change["new_val"]["id"], True],
            [change["old_val"]["id"], False],
        )
    ).filter(lambda notice: notice[1].or_(notice[0][0].eq(_TICKETS)))


async def trim(project: Project, floor: int) -> None:
    """Delete the entries up to this one, which must all be finished."""
    table = project.table(JOURNAL)
    await project.write(
        table.get("floor").replace(
            lambda row: {"id": "floor", "number": r.expr([row["number"].default(0), floor]).max()},
            durability="hard",
        )
    )
    for low, high in ((0, floor + 1), (r.minval, [floor + 1])):
        await project.write(table.between(low, high).delete(durability="soft"))


def _of_majority(project: Project) -> Term:
    """The table, without the rows that a failover could still take back."""
    return project.db.table(JOURNAL, read_mode="majority")


def _floor(table: Term) -> Term:
    return table.get("floor")["number"].default(0)


def _is_known(table: Term, number: int) -> Term:
    """Whether the journal has come as far as this entry, and still has all that follow it."""
    return _floor(table).do(
        lambda floor: r.branch(floor.lt(number), table.get(number).ne(None), floor.eq(number))
    )
