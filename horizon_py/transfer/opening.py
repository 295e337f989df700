"""Tells a table from JSON."""

import re

from horizon_py.transfer.json_rows import JsonRows
from horizon_py.transfer.options import ReadOptions, format_named
from horizon_py.transfer.rows import Rows
from horizon_py.transfer.shapes import Declared
from horizon_py.transfer.source import Source
from horizon_py.transfer.table_rows import TableRows

_JSON_START = re.compile(r'(\s*(//|```).*\n)*\s*(\{\s*["}]|\[\s*([{\]\[]|$))')
_BACKUP_START = re.compile(r'\s*\{\s*"horizon_py_export"')


def open_rows(source: Source, options: ReadOptions, fields: dict[str, Declared]) -> Rows:
    """What the file holds counts for more than its extension, which people change freely."""
    with source.text() as text:
        start = text.read(4096)
    if _BACKUP_START.match(start):
        raise source.fault(1, "this is a whole export; import it without --collection")
    kind = options.format or ("json" if _JSON_START.match(start) else format_named(source.name))
    if source.is_empty:
        # Only JSON lines, which an export writes by default, have no bytes for no rows.
        if kind not in (None, "jsonl"):
            raise source.fault(1, "the file is empty")
        source.notes.append("The file is empty.")
        kind = "jsonl"
    return (JsonRows if kind in ("json", "jsonl") else TableRows)(source, options, fields)
