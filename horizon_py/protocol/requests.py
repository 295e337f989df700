"""Reads and writes, checked once into typed values.

Apps match on Horizon's error phrases, so each message holds Horizon's beside the cause.
"""

from functools import lru_cache
from typing import Any

from horizon_py.errors import Code, HorizonError, quote
from horizon_py.protocol.frames import encode
from horizon_py.protocol.limits import Limits
from horizon_py.protocol.plain_calls import count_tests, outer_fields, outer_links, with_outer
from horizon_py.query.documents import clean
from horizon_py.query.indexes import EACH, Bound
from horizon_py.query.keys import fields_key, key_of
from horizon_py.query.requests import (
    AGGREGATES,
    COLLECTION_NAME,
    READS,
    WRITES,
    Aggregate,
    Include,
    Read,
    Sorting,
    Write,
)
from horizon_py.query.values import ID, VERSION, Doc, Json, Path, is_object, leaves, parse_path

_NEEDS_ID = frozenset({"update", "replace", "remove"})
_WRITE_OPTIONS = frozenset({"collection", "data", "timeout", "returning"})
_FIND_OPTIONS = frozenset({"collection", "find", "pluck", "filter", "include"})
_RANGE_OPTIONS = (_FIND_OPTIONS - {"find"}).union(
    ("find_all", "order", "above", "below", "limit", "after", "aggregate")
)
_MOST_ITEMS = 1000
_DEEPEST_INCLUDE = 4
_MOST_INCLUDES = 32
_MOST_INCLUDES_IN_ALL = 256
_LONGEST_INCLUDED = 4096
"""Such a query is parsed and planned again for each row."""


def parse_request(kind: str, options: Doc, limits: Limits) -> Read | Write:
    if kind in READS:
        find = options.get("find") if len(options) == 2 else None
        id = find.get("id") if type(find) is dict and len(find) == 1 else None
        if type(id) is str and id.isascii():  # The commonest read, and clean as it is.
            return Read(_collection(options), kind == "subscribe", options, [{ID: id}], 1)
        return parse_read(kind == "subscribe", clean(options, limits.max_nesting + 2), limits)
    if kind in WRITES:
        return _parse_write(kind, options, limits)
    raise _bad(f"{quote(kind)} is not a registered request type.")


def _bad(message: str) -> HorizonError:
    return HorizonError(Code.BAD_REQUEST, message)


def _bad_range(cause: str) -> HorizonError:
    """Horizon takes whatever is wrong with a range for a `find` that lacks its object."""
    return _bad(f'{cause}. (Or else "find" is required.)')


def _collection(options: Doc) -> str:
    name = options.get("collection")
    if not isinstance(name, str):
        raise _bad(f'"collection" {"is required" if name is None else "must be a string"}')
    return _checked_name(name)


@lru_cache(maxsize=256)
def _checked_name(name: str) -> str:
    if not COLLECTION_NAME.fullmatch(name):
        raise _bad(
            '"collection" must only contain alpha-numeric and underscore characters, '
            "from 1 to 127 of them"
        )
    if name.startswith("hz_"):
        raise _bad(
            f'Collection "{name}" is reserved for internal use and cannot be used in requests.'
        )
    return name


def _whole_number(value: Any) -> int | None:
    """Horizon also takes the digits of a number as a string."""
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 16:
        return int(value)
    if type(value) in (int, float) and 0 <= value <= 2**53 and value == int(value):
        return int(value)
    return None


def _parse_write(verb: str, options: Doc, limits: Limits) -> Write:
    collection = _collection(options)
    if not options.keys() <= _WRITE_OPTIONS:
        raise _bad(f"{quote(min(options.keys() - _WRITE_OPTIONS))} is not allowed")
    data = options.get("data")
    if not isinstance(data, list):
        raise _bad(f'"data" {"is required" if data is None else "must be an array"}')
    if not data:
        raise _bad('"data" must contain at least 1 items')
    if len(data) > limits.max_write_documents:
        raise HorizonError(
            Code.TOO_MANY_DOCUMENTS,
            f"A write may hold {limits.max_write_documents} documents, and this has {len(data)}.",
        )
    for place, doc in enumerate(data):
        if not is_object(doc):
            raise _bad(f'"{place}" must be an object: each item of "data" is a document')
        if verb in _NEEDS_ID and "id" not in doc:
            raise _bad(f'"id" is required by {verb}, and document {place} has none')
    timeout = options.get("timeout")
    if timeout is not None and (timeout := _whole_number(timeout)) is None:
        raise _bad('"timeout" must be an integer greater than -1: it counts milliseconds')
    if type(returning := options.get("returning", False)) is not bool:
        raise _bad('"returning" must be true or false')
    return Write(collection, verb, data, timeout, returning=returning)


def parse_read(watch: bool, options: Doc, limits: Limits, depth: int = 0) -> Read:
    """The options must be clean. `depth` counts the includes that the read is in."""
    read = Read(_collection(options), watch, options, [{}])
    if "find" in options:
        _parse_find(read, options)
    else:
        _parse_range(read, options)
    if "pluck" in options:
        read.pluck = _paths(options["pluck"], dotted=True)
        if not read.pluck:
            raise _bad('"pluck" must be a list of fields, such as ["title", "author.name"]')
    if "filter" in options:
        read.filter = options["filter"]
        if not is_object(read.filter):
            raise _bad('"filter" must be an object, such as {"done": false}')
        if (size := count_tests(read.filter)) > (most := limits.max_filter_nodes):
            raise _bad(f'A "filter" may hold {most} tests, and this one holds {size}.')
    if "include" in options:
        read.include = _parse_includes(read, limits, depth)
    return read


def _parse_includes(read: Read, limits: Limits, depth: int) -> dict[str, Include]:
    given = read.options["include"]
    if not (is_object(given) and 0 < len(given) <= _MOST_INCLUDES):
        raise _bad(f'"include" must be an object with 1 to {_MOST_INCLUDES} queries, by name')
    if depth == _DEEPEST_INCLUDE:
        raise _bad(f'"include" may be nested {_DEEPEST_INCLUDE} deep')
    if depth == 0 and (count := _count_includes(read.options)) > _MOST_INCLUDES_IN_ALL:
        raise _bad(f"A read may include {_MOST_INCLUDES_IN_ALL} queries in all, not {count}.")
    includes = {}
    for name, options in given.items():
        if name in ("", "id") or name.startswith("$"):
            raise _bad(f"An included query cannot be named {quote(name)}.")
        try:
            if not is_object(options):
                raise _bad("it must be a query")
            outer = outer_fields(options)
            own = {key: value for key, value in options.items() if key != "include"}
            if outer and len(encode(own)) > _LONGEST_INCLUDED:
                raise _bad(f"a query with outer() may be {_LONGEST_INCLUDED} bytes long")
            samples = {path: ["sample"] if listed else "sample" for path, listed in outer}
            sample = parse_read(read.watch, with_outer(options, samples), limits, depth + 1)
        except HorizonError as error:
            raise HorizonError(error.code, f"In include {quote(name)}: {error.message}") from None
        includes[name] = Include(options, outer, sample, outer_links(options))
    return includes


def _count_includes(options: Json) -> int:
    if not (is_object(options) and is_object(options.get("include"))):
        return 0
    return sum(1 + _count_includes(inner) for inner in options["include"].values())


def _parse_find(read: Read, options: Doc) -> None:
    find = options["find"]
    if not is_object(find):
        raise _bad('"find" must be an object, such as {"id": 1}')
    if not find:
        raise _bad('"find" must have at least 1 children')
    if not options.keys() <= _FIND_OPTIONS:
        raise _bad(f'{quote(min(options.keys() - _FIND_OPTIONS))} is not allowed with "find"')
    read.clauses = [_clause(find)]
    read.limit = 1


def _parse_range(read: Read, options: Doc) -> None:
    if not options.keys() <= _RANGE_OPTIONS:
        unknown = quote(min(options.keys() - _RANGE_OPTIONS))
        raise _bad_range(f"{unknown} is not allowed: it is no option of a read")
    if "find_all" in options:
        _parse_find_all(read, options)
    if "limit" in options:
        read.limit = options["limit"] = _whole_number(options["limit"])
        if read.limit is None:
            raise _bad_range('"limit" must be a whole number, 0 or more')
    if "order" in options:
        _parse_order(read, options["order"])
    if "above" in options:
        read.low = _parse_bound(read, "above")
    if "below" in options:
        read.high = _parse_bound(read, "below")
    for path in read.order:
        if path in read.clauses[0]:
            raise _bad(
                f'{quote(".".join(path))} cannot be used in "order", "above", or "below" '
                "when finding by that field."
            )
    if "after" in options:
        _parse_after(read, options)
    if "aggregate" in options:
        read.aggregate = _parse_aggregate(options)


def _parse_find_all(read: Read, options: Doc) -> None:
    items = options["find_all"]
    sized = isinstance(items, list) and 0 < len(items) <= _MOST_ITEMS
    if not (sized and all(is_object(item) and item for item in items)):
        raise _bad_range(
            f'"find_all" must be a list of 1 to {_MOST_ITEMS} objects, each with at least one field'
        )
    for name in ("order", "above", "below"):
        if name in options and len(items) > 1:
            raise _bad_range(f'"find_all" must have one item to go with "{name}"')
    read.clauses = [_clause(item) for item in items]


def _clause(item: Doc) -> dict[Path, Json]:
    clause = leaves(item)
    for path, value in clause.items():
        if path[-1].startswith("$hz_") and path[-1] != VERSION:
            raise _bad(
                f"{quote(path[-1])} cannot be looked up: tests go in filter(), and outer() in a "
                "query inside include()."
            )
        # Null finds nothing and is no error, because a visitor's userId() is null.
        if type(value) in (dict, list) and key_of(value) is None:
            raise _bad(_not_indexable(path))
    return clause


def _not_indexable(path: Path) -> str:
    return (
        f"The value for {quote('.'.join(path))} cannot be looked up: an index holds strings, "
        "numbers, booleans, dates, binary values and arrays of those."
    )


def _paths(value: Json, *, dotted: bool) -> tuple[Path, ...] | None:
    """Fields, each given as a name or as a list of names that leads into nested objects."""
    if not isinstance(value, list) or not 0 < len(value) <= _MOST_ITEMS:
        return None
    paths = []
    for item in value:
        if isinstance(item, str):
            item = parse_path(item) if dotted else (item,)
        elif not (isinstance(item, list) and all(isinstance(name, str) for name in item)):
            return None
        if not 0 < len(item) <= 64 or not all(item) or EACH in item:
            return None
        paths.append(tuple(item))
    return tuple(paths)


def _parse_order(read: Read, order: Json) -> None:
    paired = isinstance(order, list) and len(order) in (2, 3)
    fields = _paths(order[0], dotted=False) if paired else None
    if not fields or len(set(fields)) < len(fields) or order[1] not in ("ascending", "descending"):
        raise _bad_range(
            '"order" must be a list of distinct fields and then "ascending" or '
            '"descending", as in order(["date"], "descending")'
        )
    read.order, read.descending = fields, order[1] == "descending"
    if len(order) == 3:
        given: Doc = order[2] if is_object(order[2]) else {"": None}
        sorting = Sorting(given.get("missing"), given.get("ignoreCase", False))
        well_formed = sorting.missing in (None, "first", "last") and type(sorting[1]) is bool
        if not well_formed or given.keys() - {"missing", "ignoreCase"}:
            raise _bad('The options of "order" are missing: "first" or "last", and ignoreCase.')
        if any(sorting):
            read.sorting = sorting
        else:
            read.options["order"] = order[:2]


def _parse_bound(read: Read, name: str) -> Bound:
    bound = read.options[name]
    paired = isinstance(bound, list) and len(bound) == 2 and is_object(bound[0])
    fields = leaves(bound[0]) if paired else {}
    if len(fields) != 1 or bound[1] not in ("open", "closed"):
        raise _bad_range(
            f'"{name}" must be an object with one field and then "open" or '
            f'"closed", as in {name}({{age: 30}}, "closed")'
        )
    ((path, value),) = _clause(bound[0]).items()
    read.order = read.order or (path,)
    if path != read.order[0]:
        raise _bad(f'"{name}" must be on the same field as the first in "order".')
    if key_of(value) is None:
        raise _bad(_not_indexable(path))
    return Bound(value, bound[1] == "closed")


def _parse_after(read: Read, options: Doc) -> None:
    if "order" not in options:
        raise _bad('"after" needs "order": it gives the next page of an ordered read')
    needed = () if read.sorting and read.sorting.missing else read.order
    if not is_object(options["after"]) or fields_key(options["after"], (*needed, ID)) is None:
        raise _bad('"after" must be a document with an id and every field of "order"')
    read.after = options["after"]


def _parse_aggregate(options: Doc) -> Aggregate:
    for name in ("order", "limit", "pluck", "include"):
        if name in options:
            raise _bad(f'"aggregate" cannot be used with "{name}": it covers all matching rows')
    given = options["aggregate"]
    if given == ["count"]:
        return Aggregate("count", None)
    named = isinstance(given, list) and len(given) == 2 and given[0] in AGGREGATES[1:]
    if named and (field := _paths(given[1:], dotted=True)):
        return Aggregate(given[0], field[0])
    raise _bad('"aggregate" must be ["count"], or one of sum, avg, min and max and then a field')
