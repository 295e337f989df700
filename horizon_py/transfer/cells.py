"""The values that a cell's text may stand for. Each reader gives `ABSENT` for other text."""

import json
import math
import re
import unicodedata
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Final

import msgspec

from horizon_py.query.values import ABSENT, TYPE, Doc, Json

MAX_EXACT: Final = 2**53

_GROUP_MARKS = "\u00a0\u202f\u2009'\u2019"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"0|[1-9][0-9]*|[1-9][0-9]{{0,2}}(?:[{group}{_GROUP_MARKS}][0-9]{{3}})+"
    fraction = rf"[{decimal}][0-9]+"
    return re.compile(rf"[-\u2212]?(?:(?:{whole})(?:{fraction})?|{fraction})(?:[eE][-+]?[0-9]+)?")


_NUMBERS = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_PLAIN = {
    "point": str.maketrans("\u2212", "-", "," + _GROUP_MARKS),
    "comma": str.maketrans("\u2212,", "-.", "." + _GROUP_MARKS),
}
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_PADDING = re.compile(r"^(?:\+|(-))?0*(?=[0-9])")

_BOOLEANS = {"true": True, "false": False}
_WORDS_FOR_BOOLEANS = dict.fromkeys(("yes", "y", "t", "1", "wahr", "vrai"), True) | dict.fromkeys(
    ("no", "n", "f", "0", "falsch", "faux"), False
)

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_DATE = re.compile(
    r"""(?: (?P<y>\d{4}) (?P<s>[-/.]) (?P<m>\d\d?) (?P=s) (?P<d>\d\d?)
          | (?: (?P<a>\d\d?) (?P<t>[-/.]) (?P<b>\d\d?) (?P=t)
              | (?P<day>\d\d?) [-\ ] (?P<month>[a-z]{3,9}) \.?,? [-\ ]
              | (?P<month2>[a-z]{3,9}) \.?\  (?P<day2>\d\d?) ,?\  ) (?P<year>\d{4}) )
        (?: (?:T|,?\ +(?:at\ )?) (?P<h>\d\d?) : (?P<min>\d\d) (?: : (?P<sec>\d\d (?:[.,]\d+)?) )?
            (?: \ ? (?P<half>[ap]) (?: m | \.\ ?m\. ) )?
            (?: \ ? (?P<zone> Z | (?:UTC|GMT) (?: [-+]\d (?: :[0-5]\d )? )?
                            | (?:UTC|GMT)? [-+]\d\d (?: :? [0-5]\d )? ) )? )?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_AS_TYPED = str.maketrans("\u00a0\u2009\u202f\u2212", "   -", "\u200e\u200f")
"""Browsers and phones put narrow spaces, and marks of the writing direction, into their dates."""
_AROUND_A_DATE = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? | \([^()]*\)$", re.I)
"""The weekday and the zone's name, as in `Thu Mar 14 2024 14:05:00 GMT+0100 (Central ...)`."""

_GAP = re.compile(r"n/?a|nan|null|none|nil|\\N|-+|[-+]?inf(inity)?|#[A-Z/0]+[!?]?", re.IGNORECASE)

_TOTAL = re.compile(r"((grand|sub) ?)?(total[es]?|totaal|sum|summe|gesamt|suma|somme):?", re.I)
END_OF_FILE: Final = "\x1a"
"""Some Windows programs write this after the last line."""

_MARK = "'"
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
_SEPARATE_ACCENT = re.compile("[\u0300-\u036f\u1160-\u11ff\u3099\u309a]")


def number(text: str, decimal: str) -> Json:
    """Only what is surely a number: not `01234`, `+4930123` or an integer that would be rounded."""
    if not _NUMBERS[decimal].fullmatch(text):
        return ABSENT
    plain = text.translate(_PLAIN[decimal])
    if plain.removeprefix("-").isdigit():
        return whole if len(plain) < 20 and abs(whole := int(plain)) <= MAX_EXACT else ABSENT
    if not math.isfinite(value := float(plain)):
        return ABSENT
    if abs(value) >= MAX_EXACT and "e" not in plain.lower():
        return value if int(plain.partition(".")[0]) == value else ABSENT
    return value


def id_number(text: str, decimal: str) -> Json:
    """Only a number that is written the same again, since `1.10` is another id than `1.1`."""
    return value if str(value := number(text, decimal)) == text else ABSENT


def declared_number(text: str, decimal: str) -> Json:
    """In a column that is known to hold numbers, also `007`, `+1`, `1 000`, `(5)` and `5-`."""
    if (value := number(text, decimal)) is not ABSENT:
        return value
    text = "".join(str(unicodedata.decimal(c, c)) for c in text).translate(
        {0x20: 0xA0, 0xFF0E: ".", 0xFF0C: ",", 0xFF0D: "-"}
    )
    if negative := _NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return number(_PADDING.sub(r"\1", text), decimal)


def boolean(text: str) -> Json:
    return _BOOLEANS.get(text.lower(), ABSENT)


def declared_boolean(text: str) -> Json:
    return _WORDS_FOR_BOOLEANS.get(text.lower(), boolean(text))


def date(text: str, order: str, zone: tzinfo | None = None) -> Json:
    """`order` settles `03/04/2026`. With points between the numbers, the day is always first."""
    found = _DATE.fullmatch(text if text.isascii() else text.translate(_AS_TYPED))
    if found is None:
        return _time_as_json(text)
    if found["y"]:
        month, day = int(found["m"]), int(found["d"])
    elif found["a"]:
        month, day = int(found["a"]), int(found["b"])
        if order == "dmy" or found["t"] == ".":
            month, day = day, month
    else:
        month = _MONTHS.get((found["month"] or found["month2"]).lower(), 0)
        day = int(found["day"] or found["day2"])
    hour, seconds = int(found["h"] or 0), float((found["sec"] or "0").replace(",", "."))
    if seconds >= 61 or (found["half"] and hour > 12):
        return ABSENT
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] in "pP")
    try:
        year, minute = int(found["y"] or found["year"]), int(found["min"] or 0)
        zone = _zone(found["zone"]) if found["zone"] else zone or UTC
        moment = datetime(year, month, day, hour, minute, tzinfo=zone)
    except ValueError:
        return ABSENT
    offset = "+00:00" if zone is UTC else f"{(z := f'{moment:%z}')[:3]}:{z[3:5]}"
    return {TYPE: "TIME", "epoch_time": moment.timestamp() + seconds, "timezone": offset}


def declared_date(text: str, order: str, zone: tzinfo | None = None) -> Json:
    """In a column that is known to hold dates, also those of e-mail and of JavaScript's `Date`."""
    if (value := date(text, order, zone)) is not ABSENT:
        return value
    return date(_AROUND_A_DATE.sub("", text.translate(_AS_TYPED)), order, zone)


def date_text(time: Doc) -> str | None:
    """As ISO 8601, in the time's own zone. None if that cannot name it."""
    try:
        moment = datetime.fromtimestamp(time["epoch_time"], _zone(time["timezone"]))
        moment += timedelta(microseconds=500)  # What follows cuts off, and must round.
    except (ValueError, OverflowError, OSError):
        return None
    text = moment.isoformat(timespec="milliseconds").replace(".000", "")
    return text.replace("+00:00", "Z")


def nested(text: str) -> Json:
    """An array or an object, as JSON."""
    return any_json(text) if text[:1] in ("[", "{") else ABSENT


def any_json(text: str) -> Json:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return ABSENT


def binary(text: str) -> Json:
    """Base64, which is checked with the rest of the document, or the JSON form."""
    return nested(text) if text.startswith("{") else {TYPE: "BINARY", "data": text}


def any_value(text: str) -> Json:
    """A cell by itself, in a column of several types. What reads two ways stays text."""
    if isinstance(text, Verbatim):
        return str(text)
    if (day := date(text, "dmy")) is not ABSENT and day == date(text, "mdy"):
        return day
    values = (boolean(text), nested(text), ABSENT if "," in text else number(text, "point"))
    return next((value for value in values if value is not ABSENT), text)


def text_of(value: Json) -> str:
    """How an export writes a value, before any apostrophe or quotes."""
    if type(value) is str:
        return value
    if value is None or value is ABSENT:
        return ""
    is_time = type(value) is dict and value.get(TYPE) == "TIME"
    text = (is_time and date_text(value)) or msgspec.json.encode(value).decode()
    # An import joins separate accents to their letters, unless they are escaped.
    return text if text.isascii() or tidy(text) == text else json.dumps(value)


def is_typed(text: str) -> bool:
    """Whether a column of such cells would be taken for something other than text."""
    return any(
        value is not ABSENT
        for value in (
            *(number(text, "point"), number(text, "comma"), date(text, "dmy"), date(text, "mdy")),
            *(boolean(text), nested(text)),
        )
    )


def is_nested(text: str) -> bool:
    return nested(text) is not ABSENT


def is_gap(text: str) -> bool:
    """Whether this is one of the ways in which programs write that there is no value."""
    return _GAP.fullmatch(text) is not None


def is_total(text: str) -> bool:
    """Whether this is the label of a row of totals."""
    return _TOTAL.fullmatch(text) is not None


def is_plain_text(text: str) -> bool:
    """Whether one such cell is enough to make its column text."""
    return bool(text) and not is_typed(text) and not is_gap(text)


class Verbatim(str):
    """A cell that an apostrophe marked as text, to be kept to the letter."""

    __slots__ = ()


def tidy(cell: str) -> str:
    """Without the spaces around it, and with the line ends and accents that other text has."""
    if cell.startswith(_MARK) and _is_marked(cell):
        return Verbatim(cell[1:])
    return _trimmed(cell)


def tidy_row(row: list[str]) -> list[str]:
    """Most rows need no more than trimming, which one look at the whole row tells."""
    text = "".join(row)
    has_accent = not text.isascii() and _SEPARATE_ACCENT.search(text)
    return list(map(tidy if _MARK in text or "\r" in text or has_accent else str.strip, row))


def marked(text: str, *, among_text: bool, among_others: bool = False) -> str:
    """The cell for a text. As in a spreadsheet, an apostrophe keeps it from being anything else.

    `among_text` says that the column will be read as text anyway, and `among_others` that it holds
    other types too, beside which `n/a` would be taken for a missing value.
    """
    needs_mark = (
        _always_needs_mark(text)
        or _is_marked(text)
        or (not among_text and is_typed(text))
        or (among_others and is_gap(text))
    )
    return _MARK + text if needs_mark else text


def marked_id(cell: str) -> str:
    """An id starts its row, which must not pass for an empty row, the header or the totals."""
    return _MARK + cell if _disguises_row(cell) or not cell.strip(_MARK) else cell


def unmarked_id(cell: str) -> str:
    """A lone apostrophe is the empty id, since an empty cell asks for a new one."""
    return cell if cell.strip(_MARK) else cell[1:]


def is_marked_for_its_type(cell: str) -> bool:
    """As `'7` is. Where an export writes that, a `7` in the same column is a number."""
    if not isinstance(cell, Verbatim) or _always_needs_mark(cell):
        return False
    return is_typed(cell) or is_gap(cell)


def _always_needs_mark(text: str) -> bool:
    return text.startswith(_FORMULA_STARTS) or _trimmed(text) != text


def _disguises_row(text: str) -> bool:
    return text in ("id", END_OF_FILE) or is_total(text)


def _is_marked(cell: str) -> bool:
    """An apostrophe before ordinary text, as in `'tis`, is part of it."""
    text = cell.lstrip(_MARK)
    if len(text) == len(cell):
        return False
    return _always_needs_mark(text) or is_typed(text) or is_gap(text) or _disguises_row(text)


def _time_as_json(text: str) -> Json:
    """An export writes a date so if ISO 8601 cannot name it, as in the year 10000."""
    value = any_json(text) if text.startswith("{") else None
    return value if type(value) is dict and value.get(TYPE) == "TIME" else ABSENT


def _trimmed(cell: str) -> str:
    cell = cell.strip()
    if "\r" in cell:
        cell = cell.replace("\r\n", "\n").replace("\r", "\n")
    if not cell.isascii() and _SEPARATE_ACCENT.search(cell):
        cell = unicodedata.normalize("NFC", cell)
    return cell


def _zone(text: str) -> tzinfo:
    text = text.upper().lstrip("ZUTCGM")
    if not text:
        return UTC
    hours, _, rest = text[1:].partition(":")
    minutes = int(hours[:2]) * 60 + int(rest or hours[2:] or 0)
    return timezone(timedelta(minutes=-minutes if text[0] == "-" else minutes))
