"""What a project's functions file is written with."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar, overload

from horizon_py.api.queries import Database
from horizon_py.query.requests import COLLECTION_NAME
from horizon_py.query.values import ID, Path

_F = TypeVar("_F", bound=Callable[..., Any])


@dataclass(frozen=True, slots=True)
class Call:
    """The first argument of a function or a hook."""

    user: dict[str, Any]
    """The validators' `context`. Its `id` is None for a visitor."""
    db: Database
    """Reads and writes under the user's rules."""
    admin: Database
    """Reads and writes under no rules. Constraints and hooks still apply."""


@dataclass(frozen=True, slots=True)
class BlockingCall:
    """`Call` as a plain `def` gets it: fetches and writes give their results without `await`."""

    user: dict[str, Any]
    db: Any
    admin: Any


class Declaration(NamedTuple):
    """One use of a decorator."""

    kind: Literal["function", "before_write", "after_write"]
    name: str
    """Of the function, or of the hook's collection."""
    code: Callable[..., Any]
    module: str
    """The name of the module that used the decorator."""
    fills: tuple[Path, ...] = ()
    atomic: bool = False


elsewhere: list[Declaration] = []
"""Those of modules that are imported only once, for any functions file that imports them later."""
_collected: ContextVar[list[Declaration]] = ContextVar("declarations")


@contextmanager
def collecting() -> Iterator[list[Declaration]]:
    """Gathers what is declared meanwhile."""
    found: list[Declaration] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


@overload
def function(code: _F) -> _F: ...


@overload
def function(*, atomic: bool = False) -> Callable[[_F], _F]: ...


def function(code: Any = None, *, atomic: bool = False) -> Any:
    """Let clients call `code(call, **arguments)` by its name, where a rule allows it.

    With `atomic`, all its reads and writes are one transaction. It may then be run several times
    for one call, so it should have no other effects.
    """
    module = _user()

    def declare(code: _F) -> _F:
        if not callable(code):
            raise TypeError("@function takes no name: the function's own is used.")
        declaration = Declaration("function", code.__name__, code, module, atomic=_flag(atomic))
        _collected.get(elsewhere).append(declaration)
        return code

    return declare if code is None else declare(code)


def before_write(
    collection: str, *, fills: Sequence[str] = (), atomic: bool = False
) -> Callable[[_F], _F]:
    """Run `hook(call, before, after)` on each allowed write. It returns the document to store.

    `fills` names the fields that it supplies, so that `hz types` does not ask the writer for them.
    With `atomic`, what it reads and writes is part of the write's transaction.
    """
    if not isinstance(fills, list | tuple) or not all(isinstance(name, str) for name in fills):
        raise TypeError('fills is a list of fields, as in fills=["number", "meta.by"].')
    paths = tuple(tuple(name.split(".")) for name in fills)
    if ID in paths or not all(map(all, paths)):
        raise TypeError("fills takes the names of fields other than the id.")
    return _hook("before_write", collection, paths, _flag(atomic))


def after_write(collection: str) -> Callable[[_F], _F]:
    """Run `hook(call, before, after)` after each commit by this gateway."""
    return _hook("after_write", collection)


def _flag(atomic: object) -> bool:
    if not isinstance(atomic, bool):
        raise TypeError("atomic is True or False.")
    return atomic


def _user(frames_up: int = 2) -> str:
    return str(sys._getframe(frames_up).f_globals.get("__name__"))


def _hook(
    kind: Literal["before_write", "after_write"],
    collection: str,
    fills: tuple[Path, ...] = (),
    atomic: bool = False,
) -> Callable[[_F], _F]:
    named = isinstance(collection, str) and COLLECTION_NAME.fullmatch(collection)
    if not named or collection.startswith("hz_"):
        raise TypeError(f'@{kind} takes the name of a collection, as in @{kind}("tasks").')

    module = _user(3)

    def declare(code: _F) -> _F:
        _collected.get(elsewhere).append(Declaration(kind, collection, code, module, fills, atomic))
        return code

    return declare
