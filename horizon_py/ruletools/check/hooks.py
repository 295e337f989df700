"""What the warnings can know of a project's hooks without running them."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from horizon_py.functions.project import Project, name_of
from horizon_py.query.values import Path


class Hook(NamedTuple):
    place: str
    """Its file and line."""
    label: str
    collection: str


def hooks_of(project: Project) -> Iterator[Hook]:
    for kind, table in (("before_write", project.before), ("after_write", project.after)):
        for collection, codes in table.items():
            yield from (Hook(_place(c), f"@{kind} {name_of(c)}", collection) for c in codes)


def atomic_code(project: Project) -> Iterator[tuple[str, str]]:
    """The place and the label of each function and hook that needs a transaction."""
    for function in project.functions.values():
        if function.atomic:
            yield _place(function.code), f"@function {function.name}"
    for collection, codes in project.before.items():
        for code in codes:
            if (collection, code) in project.atomic_hooks:
                yield _place(code), f"@before_write {name_of(code)}"


def filled_fields(project: Project | None, collection: str) -> set[Path] | None:
    """The fields that hooks add to a write. None if they may change it in any way.

    A hook that declares `fills` is taken at its word. A project keeps those by collection, so of
    several hooks there is no telling whether each has declared.
    """
    if project is None:
        return None
    hooks, fills = project.before.get(collection, []), project.fills.get(collection, set())
    return fills if not hooks or (fills and len(hooks) == 1) else None


def _place(code: Callable[..., Any]) -> str:
    compiled = getattr(inspect.unwrap(code), "__code__", None)
    return f"{compiled.co_filename}:{compiled.co_firstlineno}" if compiled else ""
