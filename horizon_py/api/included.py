"""Keeps included values out of the store, when a program writes back a row that it read with them.

Rows are plain dicts, `row | {"done": True}` is a new one, and a count or None cannot be marked. So,
as in the browser client, we remember what was included in which row, and take a document for a copy
of that row if it has the row's id and all of its own fields.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.json import encode

from horizon_py.api.errors import error_for
from horizon_py.query.values import TYPE, VERSION, Doc, Json

_MOST_VALUES = 50_000


class _Origin(NamedTuple):
    own_fields: frozenset[str]
    hidden_fields: frozenset[str]
    """Stored fields that an include of the same name hides, as `author` in
    `include({"author": people.find(outer("author"))})`."""


class Included:
    """The latest included values that one client, or one call, was given. All is in wire form."""

    def __init__(self) -> None:
        self._origins: OrderedDict[bytes, _Origin | None] = OrderedDict()
        """None for a value that a read has shown to be stored as well, so that it must stay."""
        self._names: defaultdict[str, set[str]] = defaultdict(set)
        """For each collection, the names under which something was included."""

    def note(self, rows: Iterable[Doc], read: Doc) -> None:
        """The program is being given these rows of the read."""
        collection, include = read["collection"], read.get("include", {})
        if "aggregate" in read or not (include or collection in self._names):
            return
        self._names[collection].update(include)
        stored_names = self._names[collection].difference(include)
        hidden_fields = frozenset(_outer_fields(include)).intersection(include)
        for row in rows:
            for name in stored_names.intersection(row):
                self._remember(_key(collection, row, name), None)
            origin = _Origin(frozenset(row.keys() - include.keys() - {VERSION}), hidden_fields)
            # `pluck("id")` gives no row to write back, but values that are meant to be stored.
            is_row = "pluck" not in read or len(origin.own_fields) > 1
            for name in include.keys() & row.keys():
                if is_row:
                    self._remember(_key(collection, row, name), origin)
                if value := row[name]:
                    self.note(value if type(value) is list else [value], include[name])

    def left_out(self, verb: str, write: Doc) -> Doc:
        """A write's options, with only the documents' own fields. Raises `bad_document`."""
        collection = write["collection"]
        if collection not in self._names:
            return write
        return write | {"data": [self._own_part(verb, collection, doc) for doc in write["data"]]}

    def _own_part(self, verb: str, collection: str, doc: Json) -> Json:
        if type(doc) is not dict or "id" not in doc:
            return doc
        own = dict(doc)
        for name in self._names[collection].intersection(doc):
            origin = self._origins.get(_key(collection, doc, name))
            if origin is None or not origin.own_fields.issubset(doc):
                continue
            if name in origin.hidden_fields and verb in ("insert", "replace", "store"):
                raise error_for(
                    "bad_document",
                    f'"{name}" holds what the query included, so {verb} would lose the stored '
                    f'"{name}". Use update, or put the stored value back.',
                )
            del own[name]
        return own

    def _remember(self, key: bytes, origin: _Origin | None) -> None:
        is_stored = self._origins.pop(key, True) is None
        self._origins[key] = None if is_stored else origin
        if len(self._origins) > _MOST_VALUES:
            self._origins.popitem(last=False)


def _key(collection: str, row: Doc, name: str) -> bytes:
    """Holds enough of an included value to tell it from one that the program put in its place."""
    value = row[name]
    outline = [len(value), *map(_outline, value[:1])] if type(value) is list else _outline(value)
    return encode([collection, _outline(row["id"]), name, outline])


def _outline(value: Json) -> Json:
    if type(value) is list:
        return [_outline(item) for item in value]
    if type(value) is not dict:
        return value
    # The server and the client spell the same time in different ways.
    if value.get(TYPE) == "TIME" and isinstance(seconds := value.get("epoch_time"), int | float):
        return {"time": round(seconds * 1000)}
    return {"binary": value.get("data")} if TYPE in value else {"id": _outline(value.get("id"))}


def _outer_fields(include: Doc) -> Iterator[str]:
    """The fields of a row that its included queries name. Deeper includes name those of others."""
    parts: list[Json] = [query | {"include": None} for query in include.values()]
    while parts:
        part = parts.pop()
        if type(part) is list:
            parts += part
        elif type(part) is dict and "$hz_outer$" in part:
            path = part["$hz_outer$"][0]
            yield path.partition(".")[0] if isinstance(path, str) else path[0]
        elif type(part) is dict:
            parts += part.values()
