"""Takes the values out of requests and documents.

Of a value, only this is kept: whether it was the caller's id, whether a read asked for true or
false, and a stored field's type. Keys can be data too, as in a map keyed by user, so objects inside
a document are not entered, and a name that looks like data is left out.
"""

import re
from collections.abc import Container, Iterable, Iterator

import msgspec

from horizon_py.engine.read.includes import read_for, widened
from horizon_py.engine.read.rows.sources import index_serving
from horizon_py.protocol.limits import Limits
from horizon_py.query.indexes import Index
from horizon_py.query.requests import IMPLICIT_LIMIT, Invocation, Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import ABSENT, TYPE, VERSION, Doc, Json, Path, is_object, same
from horizon_py.rules.compile.filter_syntax import compile_filter, filter_fields
from horizon_py.rules.model.narrowing import slices
from horizon_py.rules.model.principal import ADMIN, Principal
from horizon_py.ruletools.printing import wire_call
from horizon_py.ruletools.suggest.shapes import (
    BLANK,
    OWN,
    OWNER_NAMES,
    CallShape,
    DocumentShape,
    ReadShape,
    Who,
    WriteShape,
)

_FIELD_NAME = re.compile(r"(?=.{1,40}$)\$?[^\W\d](?:[^\W\d]|-)*\d{0,3}[^\W\d]*")
_MOST_FIELDS = 64
_MOST_CLAUSES = 32
_TYPES = {str: "string", int: "number", float: "number", bool: "boolean", type(None): "null"}
_PSEUDOTYPES = {None: "object", "TIME": "date", "BINARY": "binary"}
_FROM_A_ROW = "a value of the outer row"


class Shaper:
    """Takes the shapes of one principal's requests. No name in `user_ids` counts as a field's."""

    def __init__(self, principal: Principal, user_ids: Container[str]) -> None:
        self._id = principal.id
        self._user_ids = user_ids
        self._who: Who = "admin" if ADMIN in principal.groups else "user"
        if principal.user is None:
            self._who = "visitor"

    def reads(self, read: Read, limits: Limits) -> Iterator[ReadShape]:
        """Its own, and those of the queries that it includes, which the rules judge alike."""
        yield self.read(read)
        for include in (read.include or {}).values():
            values = {path: [_FROM_A_ROW] if many else _FROM_A_ROW for path, many in include.outer}
            yield from self.reads(read_for(include, values, limits), limits)

    def read(self, read: Read) -> ReadShape:
        options = read.options
        wanted = None if read.pluck is None else set(widened(read).pluck or ())
        if read.aggregate:
            wanted = {read.aggregate.field} if read.aggregate.field else set()
        used = read.fields() | (filter_fields(options["filter"]) if "filter" in options else set())
        if not self._are_fields(used | (wanted or set())):
            return ReadShape(self._who, read.collection, None)
        clauses = [self._blanked(clause) for clause in options.get("find_all", ())]
        # Any number of clauses takes anyRead(), which would lift a limit or single out a row.
        exact = read.aggregate or "limit" in options or ("filter" in options and wanted)
        several = len(clauses) > 1 and not exact
        if several:
            kinds = {msgspec.json.encode(clause, order="sorted"): clause for clause in clauses}
            clauses = [kinds[key] for key in sorted(kinds)]
        if len(clauses) > _MOST_CLAUSES:
            return ReadShape(self._who, read.collection, None)
        outline = self._outline(read) | ({"find_all": clauses} if clauses else {})
        return ReadShape(
            self._who,
            read.collection,
            outline,
            several=several,
            ways=frozenset({"watch" if read.watch else "fetch"}),
            limits=(options["limit"], options["limit"]) if "limit" in outline else None,
            aggregate=read.aggregate and read.aggregate.function,
            fields=None if wanted is None else frozenset(map(".".join, wanted)),
            filter_index=_filter_index(read),
        )

    def write(self, collection: str, verb: Json, doc: Doc) -> WriteShape:
        names = doc.keys() - {VERSION}
        own = self.own_fields(doc)
        fields = {name for name in names if self._is_field(name)}
        if len(names) > _MOST_FIELDS:
            fields &= {"id", *(path[0] for path in own)}
        return WriteShape(self._who, collection, verb, frozenset(fields), fields != names, own)

    def call(self, call: Invocation) -> CallShape:
        own = [path[0] for path in self.own_fields(call.args) if len(path) == 1]
        return CallShape(self._who, call.name, frozenset(() if self._id is None else own))

    def document(self, collection: str, doc: Doc) -> DocumentShape:
        names = doc.keys() - {"id", VERSION}
        fields = sorted(filter(self._is_field, names))[:_MOST_FIELDS]
        types = {name: frozenset(_types(doc[name])) for name in fields}
        return DocumentShape(collection, types, frozenset(fields), len(fields) < len(names))

    def own_fields(self, doc: Doc) -> frozenset[Path]:
        found: list[Path] = []
        for name, value in doc.items():
            if is_object(value):
                inner = [n for n in OWNER_NAMES if same(value.get(n, ABSENT), self._id)]
                found += [(name, last) for last in inner]
            elif same(value, self._id):
                found.append((name,))
        return frozenset([path for path in found if self._is_field(path[0])][:_MOST_FIELDS])

    def _is_field(self, name: str) -> bool:
        return name == "id" or (bool(_FIELD_NAME.fullmatch(name)) and name not in self._user_ids)

    def _are_fields(self, paths: Iterable[Path]) -> bool:
        names = [name for path in paths for name in path]
        return len(names) <= _MOST_FIELDS and all(map(self._is_field, names))

    def _outline(self, read: Read) -> Doc:
        options = read.options
        outline: Doc = {}
        if "find" in options:
            outline["find"] = self._blanked(options["find"])
        if "filter" in options:
            outline["filter"] = self._condition(options["filter"])
        if "order" in options:
            outline["order"] = options["order"]
        for name in ("above", "below"):
            if name in options:
                outline[name] = [self._blanked(options[name][0]), options[name][1]]
        if "after" in options:
            outline["after"] = BLANK
        implicit = read.watch and read.limit == IMPLICIT_LIMIT and "order" in options
        if "limit" in options and not implicit:
            outline["limit"] = BLANK
        return outline

    def _blanked(self, value: Json) -> Json:
        if is_object(value) and value:
            return {name: self._blanked(inner) for name, inner in value.items()}
        return value if type(value) is bool else OWN if same(value, self._id) else BLANK

    def _condition(self, value: Json) -> Json:
        """In a filter any() would also take a test, so a value gives way to its type's name."""
        if call := wire_call(value):
            name, args = call
            if name != "field":
                args = [self._condition(arg) for arg in args]
            # A template cannot name the test any(), nor leave a choice under not().
            if name == "any" or (name == "not" and _has_choice(args)):
                return BLANK
            return {f"$hz_{name}$": args}
        if is_object(value):
            return {name: self._condition(inner) for name, inner in value.items()}
        if value is None or type(value) is bool:
            return value
        if value == _FROM_A_ROW:
            return BLANK
        if type(value) is list:
            return [OWN] if self._id is not None and same(value, [self._id]) else "array"
        return OWN if same(value, self._id) else next(_types(value))


def _filter_index(read: Read) -> Index:
    if "filter" not in read.options or (selection := Selection.of(read)).names_ids:
        return ()
    return index_serving(selection, slices(compile_filter(read.filter)))


def _has_choice(outline: Json) -> bool:
    if call := wire_call(outline):
        return call[0] in ("and", "or") and _has_choice(call[1])
    if type(outline) in (dict, list):
        return any(map(_has_choice, outline.values() if type(outline) is dict else outline))
    return type(outline) is int and outline == BLANK


def _types(value: Json) -> Iterator[str]:
    if type(value) is list:
        yield "[]"
        yield from (f"[]{'other' if type(item) is list else next(_types(item))}" for item in value)
    elif type(value) is dict:
        yield _PSEUDOTYPES.get(value.get(TYPE), "other")
    else:
        yield _TYPES[type(value)]
