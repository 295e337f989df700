"""Cuts arguments down to the fields that a validator reads, and sends equal ones once.

Parsing is most of what a simple validator costs, and the rows of one read often agree in what it
looks at, such as their owner. This is only for validators that `reads_only` recognises.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import msgspec

from horizon_py.query.values import TYPE

Fields: TypeAlias = frozenset[str] | None
"""The fields of one argument that are read. None if it is used in any other way."""

_MOST_BYTES = 2 * 1024 * 1024
"""Cutting runs on the event loop, in one piece. More than this goes whole."""
_encode_lines = msgspec.json.Encoder().encode_lines
_count_arguments = msgspec.json.Decoder(list[msgspec.Raw]).decode


class Excerpts(NamedTuple):
    distinct: Sequence[bytes]
    places: list[int] | None = None
    """Where in `distinct` each of the originals is. None if they are one for one."""

    def spread(self, verdicts: str) -> str:
        """From a verdict for each excerpt to one for each original."""
        return verdicts if self.places is None else "".join(map(verdicts.__getitem__, self.places))


def of_contexts(parameters: Sequence[Fields] | None, contexts: Sequence[bytes]) -> Excerpts:
    if parameters is None or len(contexts) < 2:
        return Excerpts(contexts)
    fields = parameters[0] if parameters else frozenset()
    return Excerpts(contexts) if fields is None else _cut(_decoder(fields), contexts)


def of_calls(parameters: Sequence[Fields] | None, calls: Sequence[bytes]) -> Excerpts:
    if parameters is None or len(calls) < 2:
        return Excerpts(calls)
    count = len(_count_arguments(calls[0]))
    read = (*parameters[1:], *[frozenset[str]()] * count)[:count]
    return _cut(_decoder(read), calls)


def _cut(decode: Callable[[bytes], list[Any]], texts: Sequence[bytes]) -> Excerpts:
    if sum(map(len, texts)) > _MOST_BYTES:
        return Excerpts(texts)
    try:
        lines = _encode_lines(decode(b"[%b]" % b",".join(texts))).splitlines()
    except (msgspec.DecodeError, RecursionError):
        return Excerpts(texts)
    if len(lines) != len(texts):
        return Excerpts(texts)
    numbers = {line: number for number, line in enumerate(dict.fromkeys(lines))}
    if len(numbers) == len(lines):
        return Excerpts(lines)
    return Excerpts(list(numbers), list(map(numbers.__getitem__, lines)))


@lru_cache(maxsize=1024)
def _decoder(read: Fields | tuple[Fields, ...]) -> Callable[[bytes], list[Any]]:
    """For a list of arguments, or given a tuple, for a list of calls."""
    item = tuple[*map(_type, read)] if isinstance(read, tuple) else _type(read)  # type: ignore[misc]
    return msgspec.json.Decoder(list[item]).decode  # type: ignore[valid-type]


def _type(fields: Fields) -> Any:
    """An object or null. Anything else, such as a date, fails to decode and so is sent whole."""
    if fields is None:
        return msgspec.Raw
    names = {f"field{number}": name for number, name in enumerate(sorted(fields - {TYPE}))}
    kept = [(name, msgspec.Raw, msgspec.UNSET) for name in names]
    untyped = ("untyped", None, msgspec.UNSET)
    rename = names | {"untyped": TYPE}
    return msgspec.defstruct("excerpt", [*kept, untyped], rename=rename, gc=False) | None
