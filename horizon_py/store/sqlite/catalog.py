"""What the file holds besides documents, as of one revision.

Any process that changes a collection, an index or the rules raises the revision in the same
transaction. Every read and write compares it with the catalog that it was planned on.
"""

# Statements are put together from this file's constants.
# ruff: noqa: S608

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

import apsw
import msgspec

from horizon_py.errors import no_collection
from horizon_py.query.indexes import Index
from horizon_py.store.base import FORMAT, INTERNAL, LOGINS, Metadata, StoredRules, too_new
from horizon_py.store.sqlite.file import one_row

REVISION: Final = "SELECT number FROM revision"

_EVERYTHING = """SELECT
    (SELECT number FROM revision),
    (SELECT body FROM rules),
    (SELECT user_version FROM pragma_user_version),
    (SELECT json_group_array(json_array(id, name, outside_writes)) FROM {}),
    (SELECT json_group_array(json_array(id, collection, fields, ready)) FROM {}),
    EXISTS (SELECT 1 FROM sqlite_master WHERE name = 'internal_collections')"""
_WITHOUT_INTERNAL = _EVERYTHING.format("collections", "indexes")
_WITH_INTERNAL = _EVERYTHING.format(
    *(
        f"(SELECT * FROM {t} UNION ALL SELECT * FROM internal_{t})"
        for t in ("collections", "indexes")
    )
)


@dataclass(frozen=True, slots=True)
class Collection:
    id: int
    outside_writes: int
    """How many commits were made by processes other than the owner, whose feeds miss them."""
    ready: dict[Index, int] = field(default_factory=dict)
    building: dict[Index, int] = field(default_factory=dict)

    def indexes(self) -> dict[Index, int]:
        """The number of each index that a write must keep up."""
        return self.ready | self.building


@dataclass(frozen=True, slots=True)
class Catalog:
    revision: int
    collections: Mapping[str, Collection]
    metadata: Metadata
    format: int = 1

    def collection(self, name: str) -> Collection:
        found = self.collections.get(name)
        if found is None:
            raise no_collection(name)
        return found


UNREAD: Final = Catalog(-1, {}, Metadata({}, {}, StoredRules([], None)))


def table_for(name: str, table: str) -> str:
    """Which of the two `collections` or `indexes` tables has the rows about this collection."""
    return f"internal_{table}" if name.startswith(INTERNAL) else table


def load_catalog(db: apsw.Connection) -> Catalog:
    *found, has_internal = one_row(db, _WITHOUT_INTERNAL)
    if has_internal:
        *found, _ = one_row(db, _WITH_INTERNAL)
    revision, rules, stamp, collection_rows, index_rows = found
    if stamp > FORMAT:
        raise too_new("The embedded store", stamp)
    collections = {
        name: Collection(number, outside_writes)
        for number, name, outside_writes in msgspec.json.decode(collection_rows)
    }
    by_number = {collection.id: collection for collection in collections.values()}
    for number, owner, fields, ready in msgspec.json.decode(index_rows):
        indexes = by_number[owner].ready if ready else by_number[owner].building
        indexes[tuple(map(tuple, msgspec.json.decode(fields)))] = number
    listed = {name: frozenset(c.ready) for name, c in collections.items() if name != LOGINS}
    metadata = Metadata(
        collections={name: some for name, some in listed.items() if not name.startswith(INTERNAL)},
        internal={name: some for name, some in listed.items() if name.startswith(INTERNAL)},
        building={name: frozenset(c.building) for name, c in collections.items() if c.building},
        rules=StoredRules(*msgspec.json.decode(rules)[:2]),
        format=stamp,
    )
    return Catalog(revision, collections, metadata, stamp)
