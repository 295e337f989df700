"""Loading a project's functions file."""

import inspect
import linecache
import sys
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from importlib import invalidate_caches
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from horizon_py.api.declarations import Declaration, collecting, elsewhere
from horizon_py.config.settings import Settings
from horizon_py.config.text import read_text
from horizon_py.errors import SetupError
from horizon_py.functions.signatures import Function

_MODULE = "horizon_functions"
_neighbours: dict[str, Path] = {}
"""The modules that the latest load imported from beside its file. The next imports them anew."""


@dataclass(slots=True)
class Project:
    """What a functions file declares. Hooks are by collection, in the order of the file."""

    functions: dict[str, Function] = field(default_factory=dict)
    before: dict[str, list[Callable[..., Any]]] = field(default_factory=dict)
    after: dict[str, list[Callable[..., Any]]] = field(default_factory=dict)
    fills: dict[str, set[tuple[str, ...]]] = field(default_factory=dict)
    """By collection, the paths of the fields that its `before_write` hooks supply."""
    atomic_hooks: set[tuple[str, Callable[..., Any]]] = field(default_factory=set)
    """The `before_write` hooks that always join their write's transaction, by collection."""


def functions_file(settings: Settings) -> Path | None:
    """The file that the option names, or else the usual one if it is there."""
    usual = settings.project_path / ".hz" / "functions.py"
    return settings.functions or (usual if usual.exists() or usual.is_symlink() else None)


def source_files(path: Path) -> list[Path]:
    """The file, and those that it imported from its folder."""
    return [path, *sorted(_neighbours.values())]


def load_project(path: Path) -> Project:
    """Runs the file. Raises `SetupError`, which starts with the file and line of the mistake."""
    path = path.absolute()
    module = ModuleType(_MODULE)
    module.__file__ = str(path)
    # Dataclasses and msgspec look a class's module up by name.
    earlier, sys.modules[_MODULE] = sys.modules.get(_MODULE, module), module
    _forget_neighbours()
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    known = set(sys.modules)
    try:
        with collecting() as declared:
            try:
                _run(module, path)
            finally:
                for name in sys.modules.keys() - known:
                    if file := _file_beside(path, name):
                        _neighbours[name] = file
                own = [sys.modules[name] for name in (_MODULE, *_neighbours) if name in sys.modules]
                imported = [one for one in elsewhere if _is_imported(one, own)]
                lasting = sys.modules.keys() - {_MODULE, *_neighbours}
                elsewhere.extend(one for one in declared if one.module in lasting)
        return _project(imported + declared)
    except SetupError:
        sys.modules[_MODULE] = earlier
        raise


def left_out(project: Project, path: Path | None) -> list[str]:
    """What this process has declared outside the functions file and what that imports."""
    used = [function.code for function in project.functions.values()]
    used += [
        code for hooks in (project.before, project.after) for c in hooks.values() for code in c
    ]
    return [
        f"{_place(one.code)}@{one.kind} {name_of(one.code)}"
        for one in elsewhere
        if one.code not in used and not _place(one.code).startswith(f"{path}:")
    ]


def _is_imported(declaration: Declaration, modules: list[ModuleType]) -> bool:
    """Whether one of these holds its module, a package above that, or something from it."""
    home = declaration.module
    if home not in sys.modules or any(module.__name__ == home for module in modules):
        return False
    return any(
        f"{home}.".startswith(f"{value.__name__}.")
        if isinstance(value, ModuleType)
        else (inspect.isfunction(value) or inspect.isclass(value)) and value.__module__ == home
        for module in modules
        for value in vars(module).values()
    )


def _run(module: ModuleType, path: Path) -> None:
    source = _source(path)
    # Compiled files go by whole seconds, so a quick second save would load the first again.
    writing, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))  # noqa: S102
    except (Exception, SystemExit) as error:
        raise SetupError(_describe(error, path)) from error
    finally:
        sys.dont_write_bytecode = writing


def _source(path: Path) -> str:
    try:
        return read_text(path)
    except SetupError as error:
        try:  # Python's own way to name another encoding is a comment at the top.
            return SourceFileLoader(_MODULE, str(path)).get_source(_MODULE) or ""
        except (ImportError, SyntaxError, UnicodeError):
            raise error from None


def _forget_neighbours() -> None:
    for name in _neighbours:
        sys.modules.pop(name, None)
    _neighbours.clear()
    invalidate_caches()
    linecache.checkcache()


def _file_beside(path: Path, name: str) -> Path | None:
    """By its name too, or a virtual environment inside the folder would count."""
    file = getattr(sys.modules[name], "__file__", None)
    top = path.parent / name.partition(".")[0]
    if file and (Path(file) == top.with_suffix(".py") or Path(file).is_relative_to(top)):
        return Path(file)
    return None


def _describe(error: BaseException, path: Path) -> str:
    place, cause = str(path), str(error)
    for frame in traceback.extract_tb(error.__traceback__):
        file = Path(frame.filename)
        if file.is_relative_to(path.parent) and "site-packages" not in file.parts:
            place = f"{file}:{frame.lineno}"
    if isinstance(error, SyntaxError) and error.lineno and Path(error.filename or "").is_file():
        place, cause = f"{error.filename}:{error.lineno}", error.msg
    file_name, _, line = place.rpartition(":")
    if line.isdigit() and Path(file_name) != path:
        _neighbours[f"{_MODULE}.failed"] = Path(file_name)  # So that mending it reloads.
    return f"{place}: {type(error).__name__}: {cause}"


def _project(declarations: Iterable[Declaration]) -> Project:
    project = Project()
    for kind, name, code, _, fills, atomic in declarations:
        try:
            inner = inspect.unwrap(code)
            if inspect.isgeneratorfunction(inner) or inspect.isasyncgenfunction(inner):
                raise TypeError("it must return its result, and cannot yield")
            if kind != "function":
                _check_hook(code)
                hooks = project.before if kind == "before_write" else project.after
                hooks.setdefault(name, []).append(code)
                if atomic:
                    project.atomic_hooks.add((name, code))
                if fills:
                    project.fills.setdefault(name, set()).update(fills)
            elif name in project.functions:
                raise TypeError("another function has this name")
            else:
                project.functions[name] = Function(code, atomic)
        except (TypeError, ValueError) as error:
            raise SetupError(f"{_place(code)}@{kind} {name_of(code)}: {error}.") from None
    return project


def _check_hook(code: Callable[..., Any]) -> None:
    try:
        inspect.signature(code).bind(None, None, None)
    except TypeError:
        raise TypeError("a hook takes (call, before, after)") from None


def name_of(code: Callable[..., Any]) -> str:
    return getattr(code, "__name__", type(code).__name__)


def _place(code: Callable[..., Any]) -> str:
    compiled = getattr(inspect.unwrap(code), "__code__", None)
    return f"{compiled.co_filename}:{compiled.co_firstlineno}: " if compiled else ""
