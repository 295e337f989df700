"""Which collections and indexes there are, in a cluster of which some part may be sick.

RethinkDB calls an index ready only once every replica has built it, though reads go to the primary
replicas alone. So here an index is ready from when it first serves a read until it is dropped.
A table that does not answer keeps what was last known of it, and holds up no other.
"""

import asyncio
import logging
from typing import NamedTuple

from rethinkdb import r

from horizon_py.errors import SetupError, unavailable
from horizon_py.query.indexes import Index, is_array_index
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import INTERNAL, USERS, Metadata
from horizon_py.store.rethinkdb.connection import Term
from horizon_py.store.rethinkdb.project import COLLECTIONS, Project, index_name, parse_index_name
from horizon_py.store.rethinkdb.rules import read_rules

log = logging.getLogger(__name__)

# A node that falls silent holds up questions about its tables until the cluster gives up on it,
# which takes ten seconds. New rules must not wait for that.
_KNOWN_TABLE_SECONDS = 1
_NEW_TABLE_SECONDS = 15


class _Indexes(NamedTuple):
    ready: frozenset[Index] = frozenset()
    building: frozenset[Index] = frozenset()


class Survey:
    """Reads the metadata, and remembers enough to answer for a table that is out of reach."""

    def __init__(self) -> None:
        self._known: dict[str, _Indexes] = {}
        self._keys: dict[str, str] = {}
        self._silent: set[str] = set()
        self._reading = asyncio.Lock()

    def is_ready(self, collection: str, index: Index) -> bool:
        return index in self._known.get(collection, _Indexes()).ready

    async def forget(self, collection: str, *dropped: Index) -> None:
        """After a change of our own, which the next reading must show however long it takes."""
        async with self._reading:
            self._keys.pop(collection, None)
            if known := self._known.get(collection):
                self._known[collection] = known._replace(ready=known.ready - set(dropped))

    async def forget_table(self, collection: str) -> None:
        await self.forget(collection, *self._known.get(collection, _Indexes()).ready)

    async def read(self, project: Project) -> Metadata:
        async with self._reading:
            rules, unfinished, stamp = await read_rules(project)
            names = await self._look_at_tables(project)
        tables = {name: self._known.get(name, _Indexes()) for name in names}
        return Metadata(
            {name: t.ready for name, t in tables.items() if not name.startswith(INTERNAL)},
            {name: t.building for name, t in tables.items() if t.building},
            rules,
            unfinished,
            {name: t.ready for name, t in tables.items() if name.startswith(INTERNAL)},
            frozenset(tables.keys() - self._known.keys()),
            stamp,
        )

    async def _look_at_tables(self, project: Project) -> list[str]:
        names: list[str] = await project.run(_names(project))
        together = r.expr([_statuses(project, name) for name in names])
        answers = None if self._silent else await _ask(project, together, _KNOWN_TABLE_SECONDS)
        answered = await asyncio.gather(
            *(
                self._look_at(project, name, statuses)
                for name, statuses in zip(names, answers or [None] * len(names), strict=True)
            )
        )
        silent = {name for name, ok in zip(names, answered, strict=True) if not ok}
        if silent:
            # A table that was dropped meanwhile is silent too.
            names = [name for name in await project.run(_names(project)) if name in names]
            silent &= set(names)
        for name in silent - self._silent:
            log.warning("RethinkDB does not answer for the table %s. The others are served.", name)
        self._silent = silent
        self._known = {name: self._known[name] for name in names if name in self._known}
        self._keys = {name: self._keys[name] for name in names if name in self._keys}
        return [name for name in names if self._keys.get(name, "id") == "id"]

    async def _look_at(self, project: Project, name: str, statuses: list[Doc] | None) -> bool:
        """Whether the table answered."""
        seconds = _KNOWN_TABLE_SECONDS if name in self._keys else _NEW_TABLE_SECONDS
        if statuses is None:
            statuses = await _ask(project, _statuses(project, name), seconds)
            if statuses is None:
                return False
        table = project.table(name)
        if name not in self._keys and (key := await _ask(project, table.info(), seconds)):
            self._keys[name] = key["primary_key"]
            if self._keys[name] != "id":
                log.error("%s", foreign_key(project, name, self._keys[name]))
        ready, building = set(), set()
        for status in statuses:
            index = parse_index_name(status["index"])
            if index is None or is_array_index(index) != status["multi"]:
                continue
            # A lookup goes to the primary replica of every shard.
            lookup = table.get_all([0], index=index_name(index)).limit(1).coerce_to("array")
            known = status["ready"] or self.is_ready(name, index)
            if known or await _ask(project, lookup, seconds) is not None:
                ready.add(index)
            else:
                building.add(index)
        self._known[name] = _Indexes(frozenset(ready), frozenset(building))
        return True


def foreign_key(project: Project, table: str, key: str) -> SetupError:
    return SetupError(
        f"The table {project.name}.{table} cannot be a collection: its primary key is `{key}`, "
        "and must be `id`. Copy its rows into a table that has that key."
    )


async def _ask(project: Project, term: Term, seconds: float) -> Json:
    """The answer, or None if the part of the cluster that has it is failing or slow."""
    try:
        async with asyncio.timeout(seconds):
            return await project.try_run(term)
    except TimeoutError:
        if not project.connection.is_open:
            raise unavailable() from None
        return None


def _names(project: Project) -> Term:
    registered = project.table(COLLECTIONS)["id"].coerce_to("array")
    return (
        project.db.table_list()
        .set_intersection(registered.append(USERS))
        .filter(lambda name: r.or_(name.match("^hz_").not_(), name.match(f"^{INTERNAL}")))
    )


def _statuses(project: Project, name: str) -> Term:
    statuses = project.table(name).index_status()
    return statuses.filter({"geo": False}).pluck("index", "ready", "multi")
