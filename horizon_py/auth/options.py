"""Checking an `[auth.NAME]` or `[jwt.NAME]` table. Messages leave out values that may be secret."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any

from horizon_py.auth.urls import is_protected
from horizon_py.errors import SetupError, quote

_NAME = re.compile(r"[\w-]{1,32}", re.ASCII)


class Table:
    def __init__(
        self, section: str, name: str, values: Mapping[str, Any], places: Mapping[str, str]
    ) -> None:
        place = places.get(f"{section}.{name}")
        self._place = f"{place}: " if place else ""
        if not _NAME.fullmatch(name):
            cause = "a name has 1 to 32 letters, digits, `_` and `-`."
            raise SetupError(f"{self._place}[{section}.{quote(name)}]: {cause}")
        self.name = name
        self.title = f"[{section}.{name}]"
        if not isinstance(values, Mapping):
            raise SetupError(f"{section}.{name} must be a table, written {self.title}.")
        self._values = values

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def error(self, cause: str) -> SetupError:
        return SetupError(f"{self._place}{self.title}: {cause}")

    def allow_only(self, *keys: str) -> None:
        for key in self._values:
            if key not in keys:
                raise self.error(f"unknown key {quote(key)}. {suggest(key, keys)}")

    def text(self, key: str) -> str:
        value = self._required(key)
        if not _is_text(value):
            raise self.error(f"`{key}` must be text in quotes, and not empty.")
        return str(value)

    def texts(self, key: str) -> tuple[str, ...]:
        value = self._required(key)
        values = tuple(value) if isinstance(value, list | tuple) else (value,)
        if not values or not all(map(_is_text, values)):
            raise self.error(f"`{key}` must be text in quotes or a list of such, and not empty.")
        return values

    def table(self, key: str) -> Mapping[str, Any]:
        value = self._required(key)
        if not isinstance(value, Mapping):
            raise self.error(f'`{key}` must be a table, such as {{name = "value"}}.')
        return value

    def url(self, key: str) -> str:
        url = self.text(key)
        if not is_protected(url):
            raise self.error(
                f"`{key}` must be an https:// URL with no user or password in it. "
                "Plain http:// is for localhost only."
            )
        return url

    def _required(self, key: str) -> Any:
        if key not in self._values:
            raise self.error(f"`{key}` is missing.")
        return self._values[key]


def suggest(word: str, choices: Collection[str]) -> str:
    closest = difflib.get_close_matches(word, choices, n=1)
    if closest:
        return f"Did you mean `{closest[0]}`?"
    return f"The choices are {', '.join(choices)}."


def _is_text(value: object) -> bool:
    # Bytes of an environment variable that are not UTF-8 arrive as lone surrogates.
    return isinstance(value, str) and bool(value) and not re.search("[\ud800-\udfff]", value)
