"""What names a document in a request, and what a write gives for one."""

from typing import Any

from horizon_py.api.errors import Error, error_in
from horizon_py.api.values import from_wire, to_wire
from horizon_py.query.values import VERSION, Doc, is_object


def selector(id_or_fields: Any) -> Doc:
    wire = to_wire(id_or_fields)
    return wire if is_object(wire) and "$hz_outer$" not in wire else {"id": wire}


def result_from(item: Doc) -> Doc | Error:
    if "error" in item:
        return error_in(item)
    result: Doc = from_wire(item.get("doc", item))
    if "doc" not in item and VERSION in item:
        result[VERSION] = item[VERSION]
    return result
