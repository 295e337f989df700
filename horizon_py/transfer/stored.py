"""What the stored rows say about a file that is imported beside them.

A table has no types: `7` may be a number or text, and an empty cell `null`, `""` or nothing. So a
column takes the type that the first stored rows have, and a cell that spells what its own row has
in the store leaves that value as it is.
"""

from collections.abc import Iterable

from horizon_py.errors import HorizonError
from horizon_py.query.documents import check_id, clean
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.values import ABSENT, ID, VERSION, Doc, Json, Path, lookup
from horizon_py.rules.model.constraints import Constraints
from horizon_py.store.base import Metadata, Store
from horizon_py.transfer.cells import any_value, text_of
from horizon_py.transfer.rows import type_of
from horizon_py.transfer.shapes import Declared, declared_fields

_SAMPLE_ROWS = 200
_DEEPEST = 100


async def known_fields(
    store: Store, metadata: Metadata, collection: str, constraints: Constraints
) -> dict[str, Declared]:
    """The fields of the shape and of the stored rows, by the names that a column may have.

    A reference that no stored row has yet takes the type of its target's ids.
    """
    docs = await _sample(store, metadata, collection)
    names = {name for doc in docs for name in doc} - {VERSION}
    fields = {name: Declared((name,)) for name in names} | declared_fields(constraints.shape)
    for name, field in fields.items():
        fields[name] = field._replace(stored=_common_type(docs, field.path))
    for reference in constraints.references:
        name = ".".join(reference.path)
        field = fields.get(name, Declared((name,)))
        if field.path == reference.path and not (field.stored or reference.each):
            targets = await _sample(store, metadata, reference.to)
            fields[name] = field._replace(stored=_common_type(targets, ID))
    return fields


async def keep_stored_values(
    store: Store, collection: str, docs: list[Doc], fields: list[str]
) -> None:
    """Give each row those of its stored values, in `fields`, that are spelled as its own are.

    The row `{"id": "7", "n": "1"}` becomes `{"id": 7, "n": 1, "note": None}` if that is stored, and
    no row has the id `"7"`.
    """
    missing = [doc for doc in docs if "id" in doc]
    for id_of in (_own_id, _other_id) if "id" in fields else (_own_id,):
        asked = [(doc, id) for doc in missing if (id := _valid_id(id_of(doc))) is not ABSENT]
        found = await store.get(collection, [id for _, id in asked]) if asked else []
        missing = []
        for (doc, _), old in zip(asked, found, strict=True):
            if old is None:
                missing.append(doc)
            else:
                _keep_values(doc, old, fields)


def _keep_values(doc: Doc, old: Doc, fields: Iterable[str]) -> None:
    for name in fields:
        given, stored = doc.get(name, ABSENT), old.get(name, ABSENT)
        if type(given) is type(stored) or stored is ABSENT:
            continue
        text = given if type(given) is str else _spelling(given)
        if text == text_of(stored) or (type(stored) is float and text == repr(stored)):
            doc[name] = stored


def _spelling(value: Json) -> str | None:
    """None for a value that is not valid, which the check of its row will name."""
    try:
        return text_of(value if value is ABSENT else clean(value, _DEEPEST))
    except HorizonError:
        return None


def _own_id(doc: Doc) -> Json:
    return doc["id"]


def _other_id(doc: Doc) -> Json:
    """The id of another type that the same cell could stand for."""
    id = doc["id"]
    if type(id) is not str:
        return _spelling(id)
    other = any_value(id)
    return other if type(other) is not str and id in (_spelling(other), repr(other)) else None


def _valid_id(value: Json) -> Json:
    if value is None:
        return ABSENT
    try:
        check_id(id := clean(value, _DEEPEST))
    except HorizonError:
        return ABSENT
    return id


async def _sample(store: Store, metadata: Metadata, collection: str) -> list[Doc]:
    if collection not in metadata.collections:
        return []
    (docs,) = await store.first_pages(collection, [Scan(PRIMARY, limit=_SAMPLE_ROWS)])
    return docs


def _common_type(docs: list[Doc], path: Path) -> str | None:
    values = (lookup(doc, path) for doc in docs)
    types = {type_of(value) for value in values if value not in (None, ABSENT, "")}
    # A table holds binary data in its JSON form, unless the type is declared.
    types = {"json" if kind == "binary" else kind for kind in types}
    return types.pop() if len(types) == 1 else None
