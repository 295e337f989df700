"""Reads a file of test cases for a schema."""

import datetime
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Final, NamedTuple, TypeAlias

from horizon_py.config.load import load_settings
from horizon_py.config.settings import Settings
from horizon_py.config.text import read_text
from horizon_py.config.toml import line_of, parse_toml
from horizon_py.errors import Code, HorizonError, SetupError, quote
from horizon_py.functions.project import Project, functions_file, load_project
from horizon_py.protocol.limits import Limits
from horizon_py.query.documents import check_id, clean
from horizon_py.query.keys import id_key
from horizon_py.query.requests import Invocation, Read, Write
from horizon_py.query.values import ABSENT, VERSION, Doc, Json, is_object, time_value
from horizon_py.rules.model.expressions import (
    FUNCTIONS,
    Call,
    RuleError,
    calls_in,
    did_you_mean,
    evaluate,
)
from horizon_py.rules.model.patterns import Pattern, compile_pattern
from horizon_py.rules.model.principal import LOGIN_FIELDS
from horizon_py.ruletools.attempt import ALLOWED, REFUSED, verdict_for
from horizon_py.ruletools.request_syntax import ClientTransaction, Request, parse_client_request
from horizon_py.ruletools.schema_source import load_schema
from horizon_py.schema.file import KeyPath
from horizon_py.schema.model import Schema
from horizon_py.store.base import ADMIN_USER, USERS

Contents: TypeAlias = dict[str, dict[bytes, Doc]]
"""The documents of each collection, by the key of their id."""

VISITOR: Final = "visitor"

_SECTIONS = ("schema", "functions", "now", "users", "documents", "cases")
_USER_KEYS = ("groups", "fields", "claims", "provider", "login")
_RESULT_KEYS = ("rows", "ids", "value")
_REQUEST_KEYS = ("request", "expect", "message", *_RESULT_KEYS, "stored", "absent")
_CASE_KEYS = ("name", "as", "documents", "now", "steps", *_REQUEST_KEYS)
_STEP_KEYS = ("as", "now", "wait", "keep", *_REQUEST_KEYS)
_VARIABLE = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_TAKEN_NAMES = ("hz", "Horizon", "collection", "horizon", *FUNCTIONS)
_LONGEST_WAIT = 100 * 366 * 86400
_VERDICTS = tuple(dict.fromkeys((ALLOWED, REFUSED, *map(verdict_for, Code))))
_KINDS: dict[type, str] = {str: "a string", list: "a list", dict: "a table"}
_LIMITS = Limits()


class Login(NamedTuple):
    """Who asks, apart from their document. A visitor has no id."""

    id: str | None
    provider: str | None = None
    claims: Doc | None = None
    login: Doc | None = None


@dataclass(frozen=True, slots=True)
class Step:
    """One request, with what is expected of it."""

    login: Login
    text: str
    request: Callable[[Mapping[str, Json]], Request]
    """Given the values that earlier steps have kept. Raises `HorizonError`."""
    now: float | None
    """The time that the clock is set to first."""
    wait: float | None
    """By how many seconds it is then moved on."""
    keep: str | None
    """The name under which later steps can use its result."""
    verdicts: list[str]
    """One for a read, a call or a transaction, and one for each document of a write."""
    message: str | None
    rows: list[Pattern] | None
    ids: list[Pattern] | None
    value: Pattern | None
    stored: dict[str, list[Pattern]]
    absent: dict[str, list[Pattern]]


@dataclass(frozen=True, slots=True)
class Case:
    """Steps, each of which finds the documents as the one before has left them."""

    name: str
    now: float | None
    """The time at which the clock stands at first. None for the real one."""
    documents: Contents
    """Stored besides those of the file, or in their place where the id is the same."""
    steps: list[Step]
    locate: Callable[[int], str]
    """The file's name and the line of a step, by its place in `steps`."""


@dataclass(frozen=True, slots=True)
class CaseFile:
    """A file's cases, with all that they run on."""

    schema: Schema
    functions: Project
    documents: Contents
    cases: list[Case]


def load_cases(path: Path) -> CaseFile:
    """Raises `SetupError`, with the line of the mistake in this file or in its schema."""
    return _Reader(path, read_text(path)).read()


class _Reader:
    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._text = text
        self._collections: Collection[str] = ()
        self._logins = {VISITOR: Login(None), "admin": Login("admin")}
        self._functions = Project()
        self._now: float | None = None

    def read(self) -> CaseFile:
        top = parse_toml(self._text, str(self._path))
        if "cases" not in top and top.keys() & {"collections", "groups", "permission"}:
            raise SetupError(f"{self._path} is a schema. Name a file of [[cases]] for it instead.")
        self._table(top, (), _SECTIONS)
        if not top.get("cases"):
            raise SetupError(f"{self._path} has no cases. Add a [[cases]] table.")
        schema_path = self._schema_path(top)
        schema = load_schema(schema_path)
        if functions_path := self._functions_path(top, schema_path):
            self._functions = load_project(functions_path)
        self._now = self._instant(top, (), None)
        self._collections = sorted(schema.collections)
        users = self._users(top.get("users", {}))
        documents = self._contents(top.get("documents", {}), ("documents",))
        for key, user in documents.get(USERS, {}).items():
            if key in users and user["id"] != "admin":
                raise self._mistake(("documents", USERS), f"{quote(user['id'])} is in [users] too")
        documents[USERS] = users | documents.get(USERS, {})
        listed = self._typed(top["cases"], ("cases",), list)
        cases = [self._case(given, ("cases", place)) for place, given in enumerate(listed)]
        return CaseFile(schema, self._functions, documents, cases)

    def _place(self, path: KeyPath) -> str:
        return f"{self._path}:{line_of(self._text, path)}"

    def _mistake(self, path: KeyPath, message: str) -> SetupError:
        names = (p if p.isidentifier() else quote(p) for p in path if isinstance(p, str))
        return SetupError(f"{self._place(path)}: {'.'.join(names)}: {message}")

    def _typed(self, value: Json, path: KeyPath, kind: type) -> Json:
        if type(value) is not kind:
            problem = "is required" if value is None else f"must be {_KINDS[kind]}"
            raise self._mistake(path, problem)
        return value

    def _table(self, value: Json, path: KeyPath, keys: Collection[str], noun: str = "key") -> Doc:
        table: Doc = self._typed(value, path, dict)
        for key in table:
            if key not in keys:
                hint = did_you_mean(key, keys)
                if key in ("schema", "functions") and noun == "key":
                    hint = "it belongs at the top of the file, before any [table]"
                raise self._mistake((*path, key), f"unknown {noun}; {hint}")
        return table

    def _named_file(self, top: Doc, key: str) -> Path:
        named = self._path.parent / str(self._typed(top[key], (key,), str))
        if not named.is_file():
            raise self._mistake((key,), f"there is no file {quote(str(named))}")
        return named

    def _schema_path(self, top: Doc) -> Path:
        if "schema" in top:
            return self._named_file(top, "schema")
        beside = self._path.with_name(self._path.name.removesuffix(".test.toml") + ".toml")
        if self._path.name.endswith(".test.toml") and beside.is_file():
            return beside
        if settings := _project_of(self._path):
            usual = settings.schema_file or settings.project_path / ".hz" / "schema.toml"
            if usual.is_file():
                return usual
        raise SetupError(f'{self._path} has no schema. Name one at its top: schema = "FILE"')

    def _functions_path(self, top: Doc, schema: Path) -> Path | None:
        if "functions" in top:
            return self._named_file(top, "functions")
        settings = _project_of(schema)
        return functions_file(settings) if settings else None

    def _instant(self, table: Doc, path: KeyPath, default: float | None) -> float | None:
        if "now" not in table:
            return default
        given = table["now"]
        if not (isinstance(given, datetime.datetime) and given.tzinfo):
            problem = "must be a date with a time and a zone, without quotes: 2024-05-01T12:00:00Z"
            raise self._mistake((*path, "now"), problem)
        return given.timestamp()

    def _users(self, section: Json) -> dict[bytes, Doc]:
        users = {id_key("admin"): ADMIN_USER}
        for name, given in self._typed(section, ("users",), dict).items():
            path = ("users", name)
            if name == VISITOR:
                raise self._mistake(path, "this name stands for a client without a user")
            table = self._table(given, path, _USER_KEYS)
            usual = ["admin"] if name == "admin" else ["default", "authenticated"]
            groups = self._typed(table.get("groups", usual), (*path, "groups"), list)
            if not all(type(group) is str for group in groups):
                raise self._mistake((*path, "groups"), "must be a list of names")
            fields, claims = (
                self._typed(self._data(table.get(key, {}), (*path, key)), (*path, key), dict)
                for key in ("fields", "claims")
            )
            if fields.keys() & {"id", "groups"}:
                raise self._mistake((*path, "fields"), "cannot hold the id or the groups")
            if (provider := table.get("provider")) is not None:
                self._typed(provider, (*path, "provider"), str)
            user = self._document({"id": name, "groups": groups, **fields}, path)
            users[id_key(name)] = user
            login = self._table(table.get("login", {}), (*path, "login"), LOGIN_FIELDS)
            for key, value in login.items():
                self._typed(value, (*path, "login", key), str)
            self._logins[name] = Login(name, provider, claims, login)
        return users

    def _contents(self, section: Json, path: KeyPath) -> Contents:
        contents: Contents = {}
        for name, given in self._table(section, path, self._collections, "collection").items():
            docs = contents[name] = {}
            listed = self._typed(self._data(given, (*path, name)), (*path, name), list)
            for place, item in enumerate(listed):
                doc = self._document(item, (*path, name, place))
                if docs.setdefault(id_key(doc["id"]), doc) is not doc:
                    problem = f"two documents have the id {quote(doc['id'])}"
                    raise self._mistake((*path, name, place), problem)
        return contents

    def _document(self, value: Json, path: KeyPath) -> Doc:
        if not is_object(value) or "id" not in value:
            raise self._mistake(path, "each document is a table with an id")
        try:
            check_id(value["id"])
        except HorizonError as error:
            raise self._mistake(path, error.message) from None
        return {**value, VERSION: value.get(VERSION, 0)}

    def _data(self, value: Json, path: KeyPath, *, placeholders: bool = False) -> Json:
        """TOML, or a string of JavaScript, which can also say null."""
        try:
            if type(value) is not str:
                return clean(_from_toml(value), _LIMITS.max_nesting)
            data = evaluate(value)
        except (RuleError, HorizonError) as error:
            raise self._mistake(path, str(error)) from None
        if not placeholders and calls_in(data):
            raise self._mistake(path, "must be plain values, without placeholders")
        return data

    def _pattern(self, value: Json, path: KeyPath) -> Pattern:
        try:
            return compile_pattern(value)
        except RuleError as error:
            raise self._mistake(path, str(error)) from None

    def _items(self, value: Json, path: KeyPath) -> list[Json]:
        return list(self._typed(self._data(value, path, placeholders=True), path, list))

    def _case(self, given: Json, path: KeyPath) -> Case:
        table = self._table(given, path, _CASE_KEYS)
        paths, tables = [path], [table]
        if "steps" in table:
            for key in filter(table.__contains__, _REQUEST_KEYS):
                raise self._mistake((*path, key), "belongs in one of the case's steps")
            if not (listed := self._typed(table["steps"], (*path, "steps"), list)):
                raise self._mistake((*path, "steps"), "is empty, and so would check nothing")
            paths = [(*path, "steps", place) for place in range(len(listed))]
            shared = {"as": table["as"]} if "as" in table else {}
            tables = [shared | self._table(listed[n], p, _STEP_KEYS) for n, p in enumerate(paths)]
        steps: list[Step] = []
        for one, its_path in zip(tables, paths, strict=True):
            steps.append(self._step(one, {step.keep for step in steps if step.keep}, its_path))
        name = table.get("name", f"{tables[0]['as']}: {steps[0].text}")
        return Case(
            self._typed(name, (*path, "name"), str),
            self._instant(table, path, self._now),
            self._contents(table.get("documents", {}), (*path, "documents")),
            steps,
            lambda place: self._place(paths[place]),
        )

    def _step(self, table: Doc, kept: Collection[str], path: KeyPath) -> Step:
        who, text = (self._typed(table.get(key), (*path, key), str) for key in ("as", "request"))
        if who not in self._logins:
            hint = did_you_mean(who, self._logins)
            raise self._mistake((*path, "as"), f"{quote(who)} is not in [users]; {hint}")
        login = self._logins[who]
        request = self._request(text, login, kept, (*path, "request"))
        verdicts = self._verdicts(table, request, path)
        results: dict[str, list[Pattern]] = {}
        for key in ("rows", "ids"):
            if key in table:
                items = self._items(table[key], (*path, key))
                results[key] = [self._pattern(item, (*path, key)) for item in items]
        value = ABSENT
        if "value" in table:
            value = self._data(table["value"], (*path, "value"), placeholders=True)
        return Step(
            login,
            " ".join(text.split()),
            partial(parse_client_request, text, login.id, _LIMITS),
            self._instant(table, path, None),
            self._wait(table, path),
            self._keep(table, request, verdicts, (*path, "keep")),
            verdicts,
            self._message(table, verdicts, (*path, "message")),
            results.get("rows"),
            results.get("ids"),
            None if value is ABSENT else self._pattern(value, (*path, "value")),
            self._afterwards(table.get("stored", {}), (*path, "stored")),
            self._afterwards(table.get("absent", {}), (*path, "absent")),
        )

    def _wait(self, table: Doc, path: KeyPath) -> float | None:
        if (seconds := table.get("wait")) is None:
            return None
        if type(seconds) not in (int, float) or not 0 <= seconds <= _LONGEST_WAIT:
            raise self._mistake((*path, "wait"), "must be a number of seconds, up to 100 years")
        return float(seconds)

    def _keep(self, table: Doc, request: Request, verdicts: list[str], path: KeyPath) -> str | None:
        if "keep" not in table:
            return None
        name: str = self._typed(table["keep"], path, str)
        if not _VARIABLE.fullmatch(name) or name in _TAKEN_NAMES:
            raise self._mistake(path, f"{quote(name)} cannot name a variable in a request")
        if isinstance(request, ClientTransaction) or set(verdicts) != {ALLOWED}:
            raise self._mistake(path, "only an allowed read, write or call has a result to keep")
        return name

    def _request(self, text: str, login: Login, kept: Collection[str], path: KeyPath) -> Request:
        try:
            # Each name stands in for its value, which is not known yet.
            request = parse_client_request(text, login.id, _LIMITS, {name: name for name in kept})
        except HorizonError as error:
            raise self._mistake(path, error.message) from None
        # A misspelt name would be refused, and the case would pass for the wrong reason.
        if isinstance(request, Invocation):
            if request.name not in (known := self._functions.functions):
                hint = 'name their file at the top: functions = "FILE"'
                hint = did_you_mean(request.name, known) if known else hint
                raise self._mistake(path, f"unknown function {quote(request.name)}; {hint}")
            return request
        for name in _collections_in(request):
            if name not in self._collections:
                hint = did_you_mean(name, self._collections)
                raise self._mistake(path, f"unknown collection {quote(name)}; {hint}")
        return request

    def _message(self, table: Doc, verdicts: list[str], path: KeyPath) -> str | None:
        if "message" not in table:
            return None
        if set(verdicts) == {ALLOWED}:
            raise self._mistake(path, f'only an error has one; add expect = "{REFUSED}"')
        return str(self._typed(table["message"], path, str))

    def _verdicts(self, table: Doc, request: Request, path: KeyPath) -> list[str]:
        count = len(request.data) if isinstance(request, Write) else 1
        fitting: tuple[str, ...] = ("value",)
        if isinstance(request, Write):
            fitting = ("rows",) if request.returning else ()
        elif isinstance(request, ClientTransaction):
            fitting = ()
        elif isinstance(request, Read) and not request.aggregate:
            fitting = ("rows", "ids")
        if "expect" not in table and table.keys().isdisjoint(
            (*_RESULT_KEYS, "stored", "absent", "keep")
        ):
            what = "step" if "steps" in path else "case"
            problem = f'a {what} needs expect = "{ALLOWED}" or "{REFUSED}", or rows'
            raise self._mistake(path, problem)
        given = table.get("expect", ALLOWED)
        verdicts = given if type(given) is list else [given] * count
        if len(verdicts) != count:
            raise self._mistake((*path, "expect"), f"give one verdict, or a list of {count}")
        for verdict in verdicts:
            if verdict not in _VERDICTS:
                hint = did_you_mean(str(verdict), _VERDICTS)
                raise self._mistake((*path, "expect"), f"unknown verdict {quote(verdict)}; {hint}")
        for key in _RESULT_KEYS:
            if key in table and key not in fitting:
                other = f"use {fitting[0]}" if fitting else "a write is checked with stored"
                raise self._mistake((*path, key), f"does not fit this request; {other}")
            if key in table and set(verdicts) != {ALLOWED}:
                raise self._mistake((*path, key), "only an allowed request returns anything")
        return verdicts

    def _afterwards(self, section: Json, path: KeyPath) -> dict[str, list[Pattern]]:
        """Each item is an id, or some of a document's fields."""
        patterns = {}
        for name, given in self._table(section, path, self._collections, "collection").items():
            items = self._items(given, (*path, name))
            if not items:
                raise self._mistake((*path, name), "is empty, and so would check nothing")
            shapes = [item if is_object(item) else {"id": item} for item in items]
            patterns[name] = [self._pattern(Call("anyObject", [s]), (*path, name)) for s in shapes]
        return patterns


def _project_of(path: Path) -> Settings | None:
    """The settings of the nearest project, in the file's folder or above."""
    folders = (folder for folder in path.resolve().parents if (folder / ".hz").is_dir())
    return load_settings(folder, {}) if (folder := next(folders, None)) else None


def _collections_in(request: Read | Write | ClientTransaction) -> list[str]:
    if isinstance(request, ClientTransaction):
        return [write.collection for write in request.writes]
    included = request.include.values() if isinstance(request, Read) and request.include else ()
    inner = (name for include in included for name in _collections_in(include.sample))
    return [request.collection, *inner]


def _from_toml(value: Json) -> Json:
    if type(value) is list:
        return [_from_toml(item) for item in value]
    if type(value) is dict:
        return {name: _from_toml(item) for name, item in value.items()}
    if isinstance(value, datetime.datetime) and value.tzinfo:
        return time_value(value.timestamp())
    if isinstance(value, datetime.date | datetime.time):
        raise RuleError(f"{value} is no instant; give a time and a zone: 2024-05-01T12:00:00Z")
    return value
