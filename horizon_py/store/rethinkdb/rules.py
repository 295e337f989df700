"""The rules, swapped in one step although they span many rows.

The rows of `hz_groups` are the rules, as in Horizon 2.0, except while our own row of
`hz_collections` holds `pending` groups. A swap writes those first, then copies them to
`hz_groups`, then clears them. Each swap raises the row's `revision`.
"""

import asyncio
import time
from typing import Final

from rethinkdb import r

from horizon_py.query.keys import id_key
from horizon_py.query.values import Doc
from horizon_py.store.base import FORMAT, StoredRules, too_new
from horizon_py.store.rethinkdb.connection import Term, datum
from horizon_py.store.rethinkdb.creation import PATIENCE_SECONDS, RETRY_SECONDS
from horizon_py.store.rethinkdb.project import COLLECTIONS, GROUPS, Project

BLANK_STAMP: Final[Doc] = {
    "id": "hz_py",
    "format": 1,
    "options": None,
    "revision": 0,
    "pending": None,
}


def stamp_row(project: Project) -> Term:
    return project.table(COLLECTIONS).get(BLANK_STAMP["id"])


def checked_stamp(project: Project, stamp: Doc | None) -> Doc:
    if stamp is None:
        return BLANK_STAMP
    version = stamp.get("format")
    if type(version) is not int or version > FORMAT:
        raise too_new(f"The database {project.name}", version)
    return BLANK_STAMP | stamp


async def read_rules(project: Project) -> tuple[StoredRules, bool, int]:
    """The rules, whether a swap is unfinished, and the format stamp."""
    while True:
        # The server evaluates these in order, so equal revisions mean that no swap began between.
        before, groups, after = await project.run(
            r.expr(
                [stamp_row(project), project.table(GROUPS).coerce_to("array"), stamp_row(project)]
            )
        )
        before, after = checked_stamp(project, before), checked_stamp(project, after)
        if after["pending"] is not None:
            return StoredRules(_in_order(after["pending"]), after["options"]), True, after["format"]
        if before["pending"] is None and before["revision"] == after["revision"]:
            return StoredRules(_in_order(groups), after["options"]), False, after["format"]


async def put_rules(project: Project, rules: StoredRules) -> None:
    # A swap that was taken for dead may have spoiled its successor's rows, so it starts again.
    while not await _finish(project, rules, await _begin(project, rules)):
        pass


async def raise_stamp(project: Project, wanted: int) -> None:
    while True:
        stored = await project.run(stamp_row(project))
        stamp = checked_stamp(project, stored)
        if stamp["format"] >= wanted:
            return
        await _swap_stamp(project, stored, stamp | {"format": wanted})


async def _begin(project: Project, rules: StoredRules) -> int:
    """Put the rules in force, after any swap that is under way. Gives their revision."""
    waiting_for, since = None, 0.0
    while True:
        stored = await project.run(stamp_row(project))
        stamp = checked_stamp(project, stored)
        if stamp["pending"] is not None:
            if waiting_for != stamp["revision"]:
                waiting_for, since = stamp["revision"], time.monotonic()
            if time.monotonic() - since < PATIENCE_SECONDS:
                await asyncio.sleep(RETRY_SECONDS)
                continue
        revision: int = stamp["revision"] + 1
        begun = {"revision": revision, "options": rules.options, "pending": rules.groups}
        begun["format"] = max(stamp["format"], rules.format)
        if await _swap_stamp(project, stored, stamp | begun):
            return revision


async def _finish(project: Project, rules: StoredRules, revision: int) -> bool:
    groups = project.table(GROUPS)
    kept = datum([group["id"] for group in rules.groups])
    steps = (
        groups.insert(datum(rules.groups), conflict="replace", durability="hard"),
        kept.do(
            lambda ids: groups.filter(lambda row: ids.contains(row["id"]).not_()).delete(
                durability="hard"
            )
        ),
    )
    for step in steps:
        await project.write(r.branch(stamp_row(project)["revision"].eq(revision), step, {}))
    result = await project.write(
        stamp_row(project).update(
            lambda row: r.branch(row["revision"].eq(revision), {"pending": None}, {}),
            durability="hard",
        )
    )
    return bool(result["replaced"])


async def _swap_stamp(project: Project, old: Doc | None, new: Doc) -> bool:
    result = await project.write(
        stamp_row(project).replace(
            lambda row: r.branch(row.eq(datum(old)), datum(new), row), durability="hard"
        )
    )
    return bool(result["inserted"] or result["replaced"])


def _in_order(groups: list[Doc]) -> list[Doc]:
    return sorted(groups, key=lambda group: id_key(group["id"]))
