"""What a server holds when a run starts. `targets/schema.py` has the rules and indexes of each."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

from msgspec import Struct

from bench.rows import (
    ACCOUNTS,
    COLLECTION,
    EVENT,
    EVERYONE,
    OPENING_BALANCE,
    SEATS,
    SHELVES,
    Row,
    account_id,
    make_row,
    make_share,
    room_id,
    user_id,
)
from bench.tasks import Doc, people, tasks_and_comments, workspace_id

_Inbox: TypeAlias = Literal["template", "where", "exists", "ranges"]
_Window: TypeAlias = Literal["feed", "room", "open-room"]
_Constraint: TypeAlias = Literal["plain", "journal", "shape", "unique", "references", "guarded"]
Access: TypeAlias = (
    _Inbox
    | _Window
    | _Constraint
    | Literal["owner", "grants", "count", "tally", "tasks", "bank", "shop"]
)
"""Which rules, indexes and constraints hold."""

ROOM = room_id(0)
CLOSED_ROOM = room_id(SHELVES)
STRANGER = "stranger0000000"
"""A user who owns nothing, and is a member of nothing."""
UNSHARED = 100
"""Rows of the `grants` dataset, beyond its `rows`, that nobody has been given."""


class Dataset(Struct, frozen=True):
    access: Access
    users: int
    rows: int = 0
    rules: int = 0
    """If set, rules that match no request are added until there are this many."""
    general: bool = False
    """Whether its reads' validator is of the general kind, which is called for every row."""

    @property
    def name(self) -> str:
        return f"{self.access}-{self.users}-{self.rows}-{self.rules}" + "-general" * self.general

    def seeded(self) -> list[Row]:
        """The rows of `COLLECTION`."""
        numbers = range(self.rows + (UNSHARED if self.access == "grants" else 0))
        if self.access == "owner":
            # `users` divides SHELVES, so all of a shelf is one user's.
            return [make_row(n, user_id(n % self.users), room_id(n % SHELVES)) for n in numbers]
        return [make_row(n, user_id(0), self.address(n % self.users)) for n in numbers]

    def address(self, user: int) -> str:
        """The `to` of a message for this user."""
        if self.access in ("room", "open-room", "count"):
            return ROOM
        if self.access == "feed":
            return EVERYONE
        return room_id(user) if self.access == "exists" else user_id(user)

    def accounts(self) -> list[Doc]:
        """The users, each with the fields that the rules read."""
        users: list[Doc] = [{"id": user_id(n)} for n in range(self.users)]
        if self.access == "tasks":
            users = [user | {"ws": workspace_id(n)} for n, user in enumerate(users)]
        return [*users, {"id": STRANGER}]

    def tables(self) -> dict[str, Sequence[Row | Doc]]:
        """All rows but the users, by collection."""
        if self.access == "tasks":
            tasks, comments = tasks_and_comments(self.rows)
            return {"people": people(), "tasks": tasks, "comments": comments}
        tables: dict[str, Sequence[Row | Doc]] = {COLLECTION: self.seeded()}
        if self.access in ("exists", "room"):
            tables["members"] = [
                {"id": user_id(n), "user": user_id(n), "room": self.address(n)}
                for n in range(self.users)
            ]
        elif self.access == "grants":
            tables["shares"] = list(map(make_share, range(self.rows)))
        elif self.access == "references":
            tables["rooms"] = _rooms()
        elif self.access == "guarded":
            # Everybody is a member of every room but one, which is kept for a write that must fail.
            tables["rooms"] = [*_rooms(), {"id": CLOSED_ROOM}]
            tables["members"] = [
                {"id": f"{user}-{room['id']}", "user": user, "room": room["id"]}
                for user in map(user_id, range(self.users))
                for room in _rooms()
            ]
        elif self.access == "bank":
            tables["accounts"] = [
                {"id": account_id(n), "balance": OPENING_BALANCE} for n in range(ACCOUNTS)
            ]
        elif self.access == "shop":
            tables["events"] = [{"id": EVENT, "seats": SEATS}]
        return tables


def _rooms() -> list[Doc]:
    return [{"id": room_id(n)} for n in range(SHELVES)]
