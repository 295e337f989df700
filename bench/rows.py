"""The documents. Each follows from its number, so that every answer can be checked in full."""

import msgspec

COLLECTION = "docs"
EVERYONE = "everyone-at-all"
SHELVES = 100
"""How many values of `to` the rows of the `owner` dataset are spread over."""
WINDOW = 50
"""Rows in the fan-out's window."""
ACCOUNTS = 10_000
OPENING_BALANCE = 1_000_000
EVENT = "concert"
SEATS = 1_000_000


class Row(msgspec.Struct, frozen=True, gc=False):
    """About 150 bytes as JSON. Fields that a server adds, such as a version, are not decoded."""

    id: str
    owner: str
    to: str
    at: float
    text: str


def user_id(number: int) -> str:
    """Fifteen characters, as PocketBase requires of every id."""
    return f"user{number:011}"


def room_id(number: int) -> str:
    return f"room{number:011}"


def account_id(number: int) -> str:
    return f"bank{number:011}"


def row_id(number: int) -> str:
    # An odd multiplier never repeats an id, and scatters them over the index as UUIDs would be.
    return f"{number * 0x9E3779B97F4A7C1 % 16**15:015x}"


def make_row(number: int, owner: str, to: str) -> Row:
    key = row_id(number)
    return Row(key, owner, to, number, f"Message {key}, padded out to a very common size")


def make_share(number: int) -> dict[str, str]:
    """Shows the row of that number to the first user."""
    return {"id": row_id(number), "doc": row_id(number), "user": user_id(0)}
