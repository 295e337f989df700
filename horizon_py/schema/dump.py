"""Writes what a store holds as a schema file."""

import tomli_w

from horizon_py.errors import SetupError
from horizon_py.query.indexes import Index, declared_fields, is_array_index
from horizon_py.query.values import Doc
from horizon_py.schema.model import HORIZON_DIALECT
from horizon_py.schema.stored import from_stored
from horizon_py.store.base import Metadata


def dump_schema(metadata: Metadata) -> str:
    """A file that, applied to the same store, changes nothing."""
    rules = from_stored(metadata.rules)
    document: Doc = {"dialect": HORIZON_DIALECT} if rules.horizon_dialect else {}
    if rules.transactions:
        document["transactions"] = True
    if rules.conditions:
        document["conditions"] = dict(sorted(rules.conditions.items()))
    document["collections"] = {}
    for name in sorted(metadata.collections):
        indexes = sorted(metadata.collections[name] | metadata.building.get(name, frozenset()))
        table: Doc = {"indexes": [_index(index) for index in indexes]} if indexes else {}
        if isinstance(constraints := rules.constraints.get(name), dict):
            table |= sorted(constraints.items())
        document["collections"][name] = table
    document["groups"] = {}
    for name, group in sorted(rules.groups.items()):
        entry: Doc = {"login": False} if group.login is False else {}
        if group.rules:
            entry["rules"] = dict(sorted(group.rules.items()))
        document["groups"][name] = entry
    if rules.checks:
        document["permission"] = {"js": rules.checks}
    try:
        # A multi-line string would lose its carriage returns.
        return tomli_w.dumps(document, multiline_strings="\\r" not in tomli_w.dumps(document))
    except TypeError as error:
        raise SetupError(f"A stored rule holds a value that TOML cannot: {error}") from None


def _index(index: Index) -> Doc:
    table: Doc = {"fields": declared_fields(index)}
    return table | {"each": True} if is_array_index(index) else table
