"""The rows that say whether a token still counts, and what only the server may say of its user.

They lie in the table of logins, so that they need no table or index of their own:

    ["hz:account", TAG]     {user_id, name?, email?, not_before?, removed_at?, former_name?}
    ["hz:login", TAG, ID]   {user_id, provider, began, seen?, until?, ended?}

TAG stands for the user's id, which may be too long to be part of another. No provider's name
starts with `hz:`.

An account outlives its user, with nothing in it but the time of the removal. Otherwise the user's
tokens would count for whoever gets the id next.
"""

import math
from dataclasses import dataclass
from hashlib import blake2b
from typing import Final

from horizon_py.errors import Code, HorizonError
from horizon_py.query.keys import id_key
from horizon_py.query.values import Doc, Json
from horizon_py.rules.model.principal import LOGIN_FIELDS

ACCOUNT: Final = "hz:account"
LOGIN: Final = "hz:login"


@dataclass(slots=True)
class Grant:
    """What a caller's token rests on."""

    login: str | None = None
    """The id of its login. None for a token that another program signed."""
    stored: bool = False
    """Whether the login has a row. If not, the token counts until its account says otherwise."""
    began: float = math.inf
    """When the login's row was written, once that has been read."""
    not_before: float = 0
    """The account's, when the token was accepted. A later one ends a token that has no row."""
    seen: float | None = None
    """The last visit that is on record, for a login that can be renewed."""

    def admit(self, account: Doc | None, login: Doc | None, issued: Json) -> bool:
        """Whether a token that is shown now counts. `issued` is its `iat`."""
        self.not_before = account.get("not_before", 0) if account else 0
        if not self.outlasts_login(login):
            return False
        if self.stored:
            return self.outlasts_account(account)
        if isinstance(issued, int | float):
            return issued >= self.not_before
        # Nothing tells whether it was made for this user, or for an earlier one with the same id.
        return not (account and "removed_at" in account)

    def outlasts_account(self, account: Doc | None) -> bool:
        if account is None:
            return True
        if self.stored:
            return bool(account.get("removed_at", 0) <= self.began)
        return bool(account.get("not_before", 0) <= self.not_before)

    def is_of_removed_user(self, account: Doc | None) -> bool:
        """Whether the account tells of a removal since the token was accepted."""
        if not account or "removed_at" not in account:
            return False
        if self.stored:
            return bool(account["removed_at"] > self.began)
        return cut_off(account["removed_at"]) > self.not_before

    def outlasts_login(self, row: Doc | None) -> bool:
        if row is None:
            return not self.stored
        self.began, self.seen = row.get("began", 0), row.get("seen")
        return not row.get("ended")


def account_id(user_id: Json) -> list[Json]:
    return [ACCOUNT, tag_of(id_key(user_id))]


def login_id(user_id: Json, login: str) -> list[Json]:
    return [LOGIN, tag_of(id_key(user_id)), login]


def cut_off(at: float) -> int:
    """The `not_before` that ends the tokens made up to this time. An `iat` is in whole seconds."""
    return math.floor(at) + 1


def mark_removed(account: Doc | None, user_id: Json, at: float) -> Doc:
    """The account of a user who was removed at this time.

    `former_name` leads to the password's row, and goes when that has been erased.
    """
    account = account or {}
    if account.get("removed_at", 0) >= at:
        return account
    not_before = max(cut_off(at), account.get("not_before", 0))
    marked = {"id": account_id(user_id), "user_id": user_id}
    marked |= {"removed_at": at, "not_before": not_before}
    name = account.get("name") or account.get("former_name")
    return marked | ({"former_name": name} if name else {})


def predates_removal(row: Doc, account: Doc | None) -> bool:
    """Whether a login or a way in is that of a removed user, and not of the id's next one."""
    return account is not None and bool(row.get("began", 0) < account.get("removed_at", 0))


def login_fields(account: Doc | None) -> Doc:
    """What rules read as `login()`."""
    return {name: account[name] for name in LOGIN_FIELDS if name in account} if account else {}


def login_ended() -> HorizonError:
    return HorizonError(Code.LOGIN_ENDED, "This login has ended. Log in again.")


def tag_of(user_key: bytes) -> str:
    return blake2b(user_key, digest_size=16).hexdigest()
