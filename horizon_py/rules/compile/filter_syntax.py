"""From a read's `filter`, which is the condition language as plain data, to a condition."""

from collections.abc import Iterator
from functools import lru_cache

import msgspec

from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.values import Json, Path
from horizon_py.rules.compile.condition_syntax import compile_evaluated
from horizon_py.rules.model.binding import bind_user
from horizon_py.rules.model.conditions import COMPARISONS, Condition, fields_read
from horizon_py.rules.model.expressions import Call, RuleError
from horizon_py.rules.model.principal import Principal
from horizon_py.rules.model.text_tests import MOST_SIZE, TEXT_TESTS, compiled_size

_NAMES = ("and", "or", "not", "any", "ne", "oneOf", "contains", "missing", "field", "now")
_CALLS = {f"$hz_{name}$": name for name in (*_NAMES, *COMPARISONS, *TEXT_TESTS)}
_LONGEST_PATTERN = 1000
_LONGEST_REMEMBERED = 4096
_NOBODY = Principal(None)


def compile_filter(data: Json) -> Condition:
    """Raises `HorizonError`. The condition is bound: a filter says nothing of the user."""
    text = msgspec.json.encode(data)
    return (_remembered if len(text) <= _LONGEST_REMEMBERED else _compile)(text)


def filter_fields(data: Json) -> set[Path]:
    """Every field that the filter looks at, however deep in `or` and `not`."""
    return fields_read(compile_filter(data))


def check_patterns(filters: list[Json]) -> None:
    """Refuses filters whose patterns together take too long to compile."""
    size = 0
    for function, pattern in dict.fromkeys(_patterns_in(filters)):
        if (size := size + compiled_size(function, pattern)) > MOST_SIZE:
            raise HorizonError(
                Code.BAD_REQUEST,
                f'In "filter": with {quote(pattern, 60)}, the patterns of this read are too large. '
                "Use fewer, or lower counts in repeats such as {1,100}.",
            )


def _patterns_in(value: Json) -> Iterator[tuple[str, str]]:
    for key, inner in value.items() if type(value) is dict else enumerate(value):
        if type(inner) is list and (name := _CALLS.get(str(key), "")) in TEXT_TESTS:
            yield from ((name, a) for a in inner if type(a) is str and len(a) <= _LONGEST_PATTERN)
        elif type(inner) is list or type(inner) is dict:
            yield from _patterns_in(inner)


def _compile(text: bytes) -> Condition:
    data = msgspec.json.decode(text)
    check_patterns([data])
    try:
        return bind_user(compile_evaluated(_revive(data)), _NOBODY)
    except RuleError as error:
        raise HorizonError(Code.BAD_REQUEST, f'In "filter": {error}.') from None


_remembered = lru_cache(maxsize=512)(_compile)


def _revive(value: Json) -> Json:
    if type(value) is list:
        return [_revive(item) for item in value]
    if type(value) is not dict:
        return value
    key = next((key for key in value if key.startswith("$hz_") and key != "$hz_v$"), None)
    if key is None:
        return {name: _revive(item) for name, item in value.items()}
    if key == "$hz_outer$":
        raise RuleError("outer() works only in a query inside include()")
    if key not in _CALLS:
        raise RuleError(f"{quote(key)} is no test; there are {', '.join(_CALLS.values())}")
    if len(value) > 1 or type(args := value[key]) is not list:
        raise RuleError(f"{quote(key)} must be alone in its object, with a list of arguments")
    name = _CALLS[key]
    if name in TEXT_TESTS and any(type(a) is str and len(a) > _LONGEST_PATTERN for a in args):
        raise RuleError(f"the pattern of {name}() may be {_LONGEST_PATTERN} characters long")
    return Call(name, _revive(args))
