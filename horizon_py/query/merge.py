"""What a write makes of a document: the merge of `update` and `upsert`, and the operators."""

import math
import sys
from collections.abc import Sequence
from typing import Final

from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.keys import token_of
from horizon_py.query.values import ABSENT, VERSION, Doc, Json, Path, is_object

PUSH: Final = "$hz_push$"
PULL: Final = "$hz_pull$"
ADD: Final = "$hz_add$"
NOW: Final = "$hz_now$"
UNSET: Final = "$hz_unset$"

_OPERANDS = {
    PUSH: "an array",
    PULL: "an array",
    ADD: "a number",
    NOW: "true, or seconds from now as in [600]",
    UNSET: "true",
}
_LONGEST_ARRAY = 100_000
_FARTHEST_SECONDS = 10**11


class TooLarge(HorizonError):
    """The result of an operator cannot be stored."""

    def __init__(self, problem: HorizonError, nearest: Doc) -> None:
        super().__init__(problem.code, problem.message)
        self.nearest = nearest
        """The document as nearly as it can be given. The rules judge this before the error is
        told, or else writes that they refuse could measure a hidden number by overflowing it."""


def is_operator(value: Json) -> bool:
    return type(value) is dict and len(value) == 1 and next(iter(value)) in _OPERANDS


def is_offset(arguments: Sequence[Json]) -> bool:
    """Whether these can be the arguments of `now()`: nothing, or seconds that keep it a date."""
    return len(arguments) < 2 and all(
        type(seconds) in (int, float) and abs(seconds) <= _FARTHEST_SECONDS for seconds in arguments
    )


def later(now: Doc, seconds: float = 0) -> Doc:
    return now | {"epoch_time": as_stored_number(round(float(now["epoch_time"] + seconds), 3))}


def check_operators(value: Json, *, merging: bool, path: Path = ()) -> bool:
    """Whether it has operators. Refuses malformed and misplaced ones, so that none is stored."""
    found = False
    if type(value) is list:
        for item in value:
            if type(item) in (dict, list):
                found |= check_operators(item, merging=False, path=path)
        return found
    for name, inner in value.items():
        if name.startswith("$hz_") and name != VERSION:
            _check_operator(value, name, merging, path)
            merging, found = False, True
        if type(inner) in (dict, list):
            found |= check_operators(inner, merging=merging, path=(*path, name))
    return found


def _check_operator(holder: Doc, name: str, merging: bool, path: Path) -> None:
    operand = holder[name]
    if name not in _OPERANDS:
        problem = f"is reserved; the operators are {', '.join(_OPERANDS)}"
    elif len(holder) > 1 or not path or path[0] in ("id", VERSION):
        problem = "must be the whole value of a field other than the id"
    elif name != NOW and not merging:
        problem = "works only in update and upsert, and not inside an array"
    elif not {
        PUSH: type(operand) is list,
        PULL: type(operand) is list,
        ADD: type(operand) in (int, float),
        NOW: operand is True or (type(operand) is list and is_offset(operand)),
        UNSET: operand is True,
    }[name]:
        problem = f"takes {_OPERANDS[name]}"
    else:
        return
    raise _bad(path, f"{quote(name)} {problem}")


def merge(stored: Doc, given: Doc, now: Doc) -> Doc:
    """`given` laid over `stored`. Objects merge; all else replaces.

    Raises `HorizonError` if an operator meets a value of another type, and else perhaps `TooLarge`.
    """
    overflows: list[HorizonError] = []
    merged: Doc = _merge(stored, given, now, (), overflows)
    if overflows:
        raise TooLarge(overflows[0], merged)
    return merged


def _merge(stored: Json, given: Json, now: Doc, path: Path, overflows: list[HorizonError]) -> Json:
    if type(given) is list:
        return [_merge(ABSENT, item, now, path, overflows) for item in given]
    if not is_object(given):
        return given
    if is_operator(given):
        ((name, operand),) = given.items()
        if name == UNSET:
            return ABSENT
        if name == NOW:
            return now if operand is True else later(now, *operand)
        return _operate(
            stored, name, _merge(ABSENT, operand, now, path, overflows), path, overflows
        )
    if path and not is_object(stored) and _only_unsets(given):
        return stored
    merged = dict(stored) if is_object(stored) else {}
    for name, value in given.items():
        if type(value) in (dict, list):
            value = _merge(merged.get(name, ABSENT), value, now, (*path, name), overflows)
        if value is ABSENT:
            merged.pop(name, None)
        else:
            merged[name] = value
    return merged


def _only_unsets(given: Json) -> bool:
    """Removing a field that is not there must not make the objects that would hold it."""
    if not (given and is_object(given)):
        return False
    return UNSET in given or all(map(_only_unsets, given.values()))


def overlay(stored: Doc, given: Doc) -> Doc:
    """As `merge`, for a document without operators, most of which then need not be looked at."""
    merged = stored | given
    for name in stored.keys() & given.keys():
        if is_object(stored[name]) and is_object(given[name]):
            merged[name] = overlay(stored[name], given[name])
    return merged


def _operate(
    stored: Json, name: str, operand: Json, path: Path, overflows: list[HorizonError]
) -> Json:
    if stored is ABSENT or stored is None:
        if name == PULL:
            return stored
        stored = 0 if name == ADD else []
    if type(stored) not in ((int, float) if name == ADD else (list,)):
        raise _bad(path, f"{name} needs the stored value to be {_OPERANDS[name]}")
    if name == PULL:
        unwanted = set(map(token_of, operand))
        return [item for item in stored if token_of(item) not in unwanted]
    if name == PUSH:
        if len(stored) + len(operand) > _LONGEST_ARRAY:
            overflows.append(_bad(path, f"an array may hold {_LONGEST_ARRAY} items"))
        return stored + operand
    total = float(stored) + float(operand)
    if not math.isfinite(total):
        overflows.append(_bad(path, "the sum is too large for a number"))
        return math.copysign(sys.float_info.max, total)
    if type(stored) is type(operand) is int and total != stored + operand:
        overflows.append(_bad(path, "the sum is an integer that a number cannot hold exactly"))
    return as_stored_number(total)


def as_stored_number(number: float) -> int | float:
    return int(number) if number.is_integer() and abs(number) <= 2**53 else number


def _bad(path: Path, problem: str) -> HorizonError:
    place = f"field {quote('.'.join(path))}" if path else "the document"
    return HorizonError(Code.BAD_DOCUMENT, f"In {place}: {problem}.")
