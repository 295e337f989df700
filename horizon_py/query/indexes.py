"""Indexes, and the ranges of them that a store can scan."""

import json
from typing import Final, NamedTuple, TypeAlias

import msgspec

from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.values import ID, Doc, Json, Path

Index: TypeAlias = tuple[Path, ...]

PRIMARY: Final[Index] = (ID,)

EACH: Final = "$hz_each$"
"""Ends the first path of an array index, which has an entry for each distinct item of that field.

Such an index is scanned only with one item as `prefix[0]`, so that each row comes once.
"""


class Bound(NamedTuple):
    value: Json
    closed: bool


class Scan(msgspec.Struct, frozen=True, gc=False):
    """A range of an index, in the order of its fields and then of the id.

    Every value here has a key (see `keys.key_of`), but may be longer than any id.
    """

    index: Index
    prefix: tuple[Json, ...] = ()
    """The values of the index's first fields. Empty on `PRIMARY`, where `get` does that job."""
    low: Bound | None = None
    """With `high`, bounds on the first field after the prefix. Crossed bounds give no rows."""
    high: Bound | None = None
    descending: bool = False
    after: Doc | None = None
    """Only rows that come later in the scan's direction. Holds `id` and the unprefixed fields."""
    limit: int | None = None
    """At most this many rows in all; at least 1."""
    page: int = 512
    """About how many rows the reader wants first. Later pages may be larger."""
    fields: tuple[str, ...] | None = None
    """A hint that only these top-level fields, and `id`, are needed. Others may still come."""

    def needed_fields(self) -> frozenset[str] | None:
        """What a store must keep of each row, to serve the reader and to go on from that row."""
        if self.fields is None:
            return None
        return frozenset(("id", *self.fields, *(path[0] for path in self.index)))


def is_array_index(index: Index) -> bool:
    return index[0][-1] == EACH


def declared_fields(index: Index) -> Index:
    """The paths as a schema file names them, which is without `EACH`."""
    return (index[0][:-1], *index[1:]) if is_array_index(index) else index


def fields_json(index: Index) -> str:
    """The index's field paths as Horizon writes them, in index names and in errors."""
    return json.dumps(index, separators=(",", ":"), ensure_ascii=False)


def index_toml(collection: str, index: Index) -> str:
    """The lines of a schema file that declare the index."""
    keys = [f"fields = {json.dumps(declared_fields(index), ensure_ascii=False)}"]
    if is_array_index(index):
        keys.append("each = true")
    inline = f"# or, as an item of indexes = [...]: {{{', '.join(keys)}}}"
    return "\n".join([f"[[collections.{collection}.indexes]]", *keys, inline])


def describe_index(index: Index) -> str:
    """The index in a message."""
    return fields_json(declared_fields(index)) + (" (each)" if is_array_index(index) else "")


def no_index(collection: str, index: Index) -> HorizonError:
    return HorizonError(
        Code.NO_INDEX,
        f"Collection {quote(collection)} has no index matching {describe_index(index)}. "
        f"Add this to the schema and run `hz schema apply`:\n{index_toml(collection, index)}",
    )
