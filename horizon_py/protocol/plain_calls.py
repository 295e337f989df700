"""Calls within a read's options, which travel as `{"$hz_NAME$": [arguments]}`."""

from collections.abc import Mapping

from horizon_py.errors import Code, HorizonError
from horizon_py.query.values import Doc, Json, Path, is_object, leaves, parse_path

_OUTER = "$hz_outer$"
_ONE_OF = "$hz_oneOf$"
_PATTERNS = ("$hz_like$", "$hz_ilike$", "$hz_matches$")
_COMBINING = ("$hz_and$", "$hz_or$", "$hz_any$", "$hz_not$", "$hz_contains$")
_TAKE_OUTER = ("find", "find_all", "above", "below", "filter")


def count_tests(condition: Json) -> int:
    """The nodes of a filter. In a list of plain values, ten make one."""
    if not (is_object(condition) and condition):
        return 1
    count = 0
    for name, inner in condition.items():
        if not name.startswith("$hz_") or type(inner) is not list:
            count += count_tests(inner)
        elif name in _COMBINING:
            count += 1 + sum(map(count_tests, inner))
        else:
            items = inner[0] if inner and type(inner[0]) is list else ()
            count += len(items) if any(map(is_object, items)) else max(1, len(items) // 10)
    return count


def outer_fields(options: Doc) -> tuple[tuple[Path, bool], ...]:
    """Each field of the outer row that a query uses, and whether it uses it as a list."""
    found: dict[Path, bool] = {}

    def visit(value: Json, call: str | None) -> None:
        if type(value) is list:
            for item in value:
                visit(item, None)
        elif type(value) is dict and _OUTER in value:
            if call in _PATTERNS:
                raise HorizonError(Code.BAD_REQUEST, "outer() cannot be a pattern")
            path = _outer_path(value)
            found[path] = found.get(path, False) or call == _ONE_OF
        elif type(value) is dict:
            for name, inner in value.items():
                for item in inner if type(inner) is list else (inner,):
                    visit(item, name)

    for name in _TAKE_OUTER:
        visit(options.get(name), None)
    return tuple(found.items())


def outer_links(options: Doc) -> tuple[tuple[Path, Path], ...] | None:
    """For a well-formed query: see `Include.links`."""
    clauses = [options["find"]] if "find" in options else options.get("find_all", ())
    if len(clauses) != 1 or outer_fields(options | {"find": None, "find_all": None}):
        return None
    links = []
    for path, value in leaves(clauses[0]).items():
        if path[-1] == _OUTER and len(path) > 1:
            links.append((path[:-1], _outer_path({_OUTER: value})))
        elif path[-1] == _OUTER or outer_fields({"find": value}):
            return None
    return tuple(links)


def outer_equalities(options: Doc) -> tuple[Path, ...]:
    """The outer fields whose value each row of a well-formed query must have, or contain."""
    clauses = [options["find"]] if "find" in options else options.get("find_all", ())
    pending = [options.get("filter"), *(clauses if len(clauses) == 1 else ())]
    found = []
    for value in pending:
        for name, inner in value.items() if is_object(value) else ():
            if name == _OUTER:
                found.append(_outer_path(value))
            elif name in ("$hz_and$", "$hz_contains$") and type(inner) is list:
                pending += inner
            elif not name.startswith("$hz_"):
                pending.append(inner)
    return tuple(found)


def with_outer(options: Doc, values: Mapping[Path, Json]) -> Doc:
    """The query for one outer row. Its own includes keep their `outer`, which is not this row."""

    def filled(value: Json) -> Json:
        if type(value) is list:
            return [filled(item) for item in value]
        if type(value) is not dict:
            return value
        if _OUTER in value:
            return values[_outer_path(value)]
        return {name: filled(inner) for name, inner in value.items()}

    return {name: filled(v) if name in _TAKE_OUTER else v for name, v in options.items()}


def _outer_path(call: Doc) -> Path:
    args = call[_OUTER]
    given = args[0] if len(call) == 1 and type(args) is list and len(args) == 1 else None
    path = parse_path(given) if type(given) is str else given
    if type(path) not in (tuple, list) or not path or not all(type(n) is str and n for n in path):
        raise HorizonError(Code.BAD_REQUEST, "outer() takes a field, such as 'id' or 'team.id'")
    return tuple(path)
