"""`like`, `ilike` and `matches`, none of which backtracks.

Each takes at worst a step for each character of the text and each *position* of the pattern,
and draws those steps from the meter before it runs.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Final, NamedTuple

from horizon_py.rules.model.metering import STEPS_A_TEST, meter

TEXT_TESTS: Final = ("like", "ilike", "matches")

MOST_SIZE: Final = 280_000
"""For the patterns of one read: two of `[\\p{L}\\p{N}]{1,100}`, or 200 usual ones."""

_USUAL_BYTES = 1024 * 1024
_LARGE_BYTES = 8 * 1024 * 1024
"""RE2's own default. One `\\p{L}` is over a thousand instructions, so a few hundred fit in it."""
_LARGE_SIZE = 40_000
_LONGEST_MEASURED = 20_000
_STEPS_A_WINDOW = 250_000
_UNMETERED_STEPS = 1000
_REGEX_CALL_STEPS = 6 * STEPS_A_TEST

_SIZE_OF_A_PIECE = 60
_SIZE_OF_A_SYMBOL = 4
_SIZE_OF_ANY_CHARACTER = 8
_SIZE_OF_A_PROPERTY = 300
"""Reading a `\\p` takes this long, even where the set that comes of it is small."""

_TOKEN = re.compile(
    r"""(?P<quoted> \\Q .*? (?: \\E | \Z ) )
    | (?P<repeat> \{ (?P<least>[0-9]{1,4}) (?: , (?P<most>[0-9]{1,4})? )? \} )
    | (?P<other> \(\? [imsU-]* \) | [|*+?] )
    | (?P<open> \( (?: \? [^:>()]* [:>] )? )
    | (?P<close> \) )
    | (?P<set> \[ \^? \]? (?: \[:\^?[a-z]+:\] | \\. | [^\]\\] )*+ (?: \] | \\?\Z )
             | \\[pP] (?: \{ [^{}]* \} | . ) | \\[dDsSwW] | \. )
    | (?P<literal> \\x\{ [0-9a-fA-F]* \} | \\. | . )""",
    re.VERBOSE | re.DOTALL,
)
"""The parts of a regular expression, as far as they decide its size."""


class _Piece(NamedTuple):
    regex: re.Pattern[str]
    length: int


class _Extent(NamedTuple):
    """A regular expression with its counted repeats written out: `ab{3}` is four positions."""

    positions: int
    size: int


@lru_cache(maxsize=256)
def text_test(function: str, pattern: str) -> Callable[[str], bool]:
    """Raises `ValueError`, with the cause, for a regular expression that RE2 does not take."""
    return _matches(pattern) if function == "matches" else _like(pattern, function == "ilike")


def compiled_size(function: str, pattern: str) -> int:
    """About how many of RE2's instructions it compiles to, or how many take as long to compile.

    Finding this out is cheap. Compiling takes half a microsecond for each, and cannot be paused.
    """
    if len(pattern) > _LONGEST_MEASURED:
        return MOST_SIZE + len(pattern)
    if function == "matches":
        return _extent(pattern).size
    return len(pattern) * _SIZE_OF_A_SYMBOL + (pattern.count("%") + 1) * _SIZE_OF_A_PIECE


def _like(pattern: str, ignore_case: bool) -> Callable[[str], bool]:
    parts: list[list[str]] = [[]]
    for symbol in re.findall(r"\\.|.", pattern, re.DOTALL):
        if symbol == "%":
            parts.append([])
        else:
            parts[-1].append("." if symbol == "_" else re.escape(symbol[-1]))
    flags = re.DOTALL | (re.IGNORECASE if ignore_case else 0)
    first, *rest = (_Piece(re.compile("".join(part), flags), len(part)) for part in parts)
    if not rest:
        return lambda text: first.regex.fullmatch(text) is not None
    *middle, last = rest
    # Up to this length, a text takes so few steps that the meter need not hear of them.
    short = _UNMETERED_STEPS // (sum(piece.length + 1 for piece in middle) or 1)

    def like(text: str) -> bool:
        # Matching the pieces between the % signs one by one takes no backtracking.
        if (found := first.regex.match(text)) is None:
            return False
        for piece in middle:
            if len(text) < short:
                found = piece.regex.search(text, found.end())
            else:
                found = _search(piece, text, found.end())
            if found is None:
                return False
        start = len(text) - last.length
        return start >= found.end() and last.regex.match(text, start) is not None

    return like


def _search(piece: _Piece, text: str, start: int) -> re.Match[str] | None:
    """Python's `re` lets no other thread run, so a long text is searched a window at a time."""
    regex, length = piece
    while (steps := (len(text) - start) * length) > _STEPS_A_WINDOW:
        end = start + _STEPS_A_WINDOW // length + 1
        meter.get().spend(_STEPS_A_WINDOW)
        if found := regex.search(text, start, end + length):
            return found
        start = end
    meter.get().spend(steps + STEPS_A_TEST)
    return regex.search(text, start)


def _matches(pattern: str) -> Callable[[str], bool]:
    positions, size = _extent(pattern)
    usual = None if size > _LARGE_SIZE else _compile(pattern, _USUAL_BYTES)
    if usual is None:
        _large(pattern)

    def matches(text: str) -> bool:
        encoded = text.encode()
        meter.get().spend(len(encoded) * positions + _REGEX_CALL_STEPS)
        return (usual or _large(pattern)).search(encoded) is not None

    return matches


@lru_cache(maxsize=32)
def _large(pattern: str) -> Any:
    """Few of these are kept, since each may come to hold megabytes."""
    return _compile(pattern, _LARGE_BYTES)


def _compile(pattern: str, most_bytes: int) -> Any:
    import re2  # Deferred: few schemas need it.

    options = re2.Options()
    options.log_errors, options.never_capture, options.max_mem = False, True, most_bytes
    try:
        return re2.compile(pattern, options)
    except re2.error as error:
        cause = error.args[0]
        raise ValueError(
            cause.decode(errors="replace") if type(cause) is bytes else cause
        ) from None
    finally:
        re2.purge()  # Its own cache would keep what ours have let go.


@lru_cache(maxsize=256)
def _extent(pattern: str) -> _Extent:
    """An estimate. For a pattern that is not well formed it means nothing, and RE2 says why."""
    nothing = _Extent(0, 0)
    outer: list[_Extent] = []
    total = last = nothing
    for token in _TOKEN.finditer(pattern):
        kind, text = token.lastgroup, token[0]
        if kind == "other":
            continue
        if kind == "open":
            outer.append(total)
            total = last = nothing
            continue
        if kind == "repeat":
            times = max(int(token["most"] or token["least"]), 1)
            added = _Extent(last.positions * (times - 1), last.size * (times - 1))
            last = _Extent(last.positions * times, last.size * times)
        elif kind == "close" and outer:
            added, last, total = total, total, outer.pop()
        elif kind == "set":
            added = last = _Extent(1, _size_of_set(text))
        else:
            added = last = _Extent(len(text) if kind == "quoted" else 1, len(text.encode()) + 1)
        total = _Extent(total.positions + added.positions, total.size + added.size)
    reading = len(pattern) + _properties_in(pattern) * _SIZE_OF_A_PROPERTY
    return _Extent(total.positions, total.size + reading)


def _properties_in(text: str) -> int:
    return text.count("\\p") + text.count("\\P")


@lru_cache(maxsize=256)
def _size_of_set(text: str) -> int:
    """For one character out of a set, such as `[a-z]` or `\\p{L}`."""
    if _properties_in(text):
        try:
            size: int = _compile(text, _USUAL_BYTES).programsize
        except ValueError:
            return 0
        return size
    return len(text.encode()) + _SIZE_OF_ANY_CHARACTER
