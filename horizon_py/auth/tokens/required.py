"""What the claims of an outside token must say, beyond who it is for.

    require = {email_verified = true, org = ["red", "blue"], firebase = {tenant = "shop"}}

A list gives choices, and a table reaches into a claim that is an object. A claim that is itself a
list passes if one of its items does.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from horizon_py.auth.options import Table
from horizon_py.auth.tokens.claims import bad_token
from horizon_py.errors import quote
from horizon_py.query.values import Doc, Json


class _Requirement(NamedTuple):
    path: tuple[str, ...]
    choices: list[Json]

    def is_met_by(self, claims: Doc) -> bool:
        value: Json = claims
        for name in self.path:
            value = value.get(name) if isinstance(value, dict) else None
        items = value if isinstance(value, list) else [value]
        # In Python, True == 1.
        return any(
            item == choice and isinstance(item, bool) == isinstance(choice, bool)
            for item in items
            for choice in self.choices
        )


class RequiredClaims:
    """The `require` of one `[jwt.NAME]` table, and what holds for all of them."""

    def __init__(self, table: Table) -> None:
        given = table.table("require") if "require" in table else {}
        self._requirements = list(_read(table, (), given))
        self._takes_pending = "sts" in given

    def check(self, claims: Doc) -> None:
        # Clerk signs tokens before a login is complete, as when no organization is chosen yet.
        if claims.get("sts") == "pending" and not self._takes_pending:
            raise bad_token('the login is not complete: its claim "sts" is "pending"')
        for requirement in self._requirements:
            if not requirement.is_met_by(claims):
                name = quote(".".join(requirement.path))
                raise bad_token(f"the claim {name} does not have a value that is required")


def _read(table: Table, above: tuple[str, ...], given: Mapping[str, Any]) -> Iterator[_Requirement]:
    for name, value in given.items():
        path = (*above, name)
        if isinstance(value, Mapping) and value:
            yield from _read(table, path, value)
            continue
        choices = value if isinstance(value, list) else [value]
        if not choices or not all(isinstance(one, str | int | float) for one in choices):
            raise table.error(
                f"{quote('.'.join(path))} in `require` must be text, a number, true, false, "
                "or a list of such, and not empty."
            )
        yield _Requirement(path, choices)
