"""Runs a file of test cases on the engine, with a store that is thrown away."""

import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import time_machine

from horizon_py.config.settings import Settings
from horizon_py.engine.engine import Engine
from horizon_py.engine.write.stored_rows import check_stored
from horizon_py.errors import HorizonError, quote
from horizon_py.functions.runtime import Runtime
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.keys import id_key
from horizon_py.query.requests import Invocation, Read, Write
from horizon_py.query.values import Doc, Json, identical
from horizon_py.rules.model.patterns import Pattern
from horizon_py.rules.model.principal import Principal
from horizon_py.ruletools.attempt import Outcome, carry_out
from horizon_py.ruletools.cases.case_file import Case, CaseFile, Contents, Step, load_cases
from horizon_py.ruletools.printing import unversioned
from horizon_py.ruletools.request_syntax import Request
from horizon_py.schema.apply import apply_changes
from horizon_py.schema.diff import plan_changes
from horizon_py.store.base import LOGINS, USERS, Change, Store
from horizon_py.store.sqlite.store import SqliteStore

_SHOWN = 1000


@dataclass(frozen=True, slots=True)
class Result:
    """How one case went."""

    name: str
    failure: str | None
    """The file, the line, and how the outcome differs. None if the case passed."""

    @property
    def passed(self) -> bool:
        return self.failure is None


async def run_cases(path: Path) -> list[Result]:
    """A result for each case. Raises `SetupError` for a mistake in the file or in its schema."""
    file = load_cases(path)
    results = []
    async with _throwaway_engine(file) as (engine, runtime):
        for case in file.cases:
            given = {
                name: file.documents.get(name, {}) | case.documents.get(name, {})
                for name in file.schema.collections
            }
            given[LOGINS] = {}  # They would remember that an earlier case removed a user.
            await _restore(engine.store, given)
            failure = None
            if failed := await _run_steps(engine, runtime, case):
                place, problems = failed
                # Only now, since it is handy to leave out the fields that a case is not about.
                await _restore(engine.store, given)
                offenders = await check_stored(engine.store, file.schema.constraints, {})
                problems += [f"note: the given documents break the schema: {o}" for o in offenders]
                lines = "\n".join(problems).replace("\n", "\n    ")
                step = f", step {place + 1}" if len(case.steps) > 1 else ""
                failure = f"{case.locate(place)}: {quote(case.name)}{step}\n    {lines}"
            results.append(Result(case.name, failure))
    return results


async def _run_steps(engine: Engine, runtime: Runtime, case: Case) -> tuple[int, list[str]] | None:
    """Up to the first step that fails. Gives its place and what is wrong."""
    kept: dict[str, Json] = {}
    with ExitStack() as travels:

        def stop_the_clock(at: float) -> None:
            """For the whole process. The engine's time limits go by another, monotonic clock."""
            travels.enter_context(time_machine.travel(at, tick=False))

        if case.now is not None:
            stop_the_clock(case.now)
        for place, step in enumerate(case.steps):
            if step.now is not None:
                stop_the_clock(step.now)
            if step.wait is not None:
                stop_the_clock(time.time() + step.wait)
            if problems := await _run(engine, runtime, step, kept):
                return place, problems
    return None


@asynccontextmanager
async def _throwaway_engine(file: CaseFile) -> AsyncIterator[tuple[Engine, Runtime]]:
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="hz-schema-test-"))
        store = SqliteStore(Path(folder) / "store.sqlite", owner=True)
        stack.push_async_callback(store.close)
        await store.open(create=True)
        changes = plan_changes(await store.metadata(), file.schema)
        await apply_changes(store, changes, check_rows=check_stored)
        engine = Engine(store, Settings())
        stack.push_async_callback(engine.stop)
        engine.start()
        await engine.wait_ready()
        runtime = Runtime(engine)
        stack.push_async_callback(runtime.stop)
        runtime.install(file.functions)
        yield engine, runtime


async def _stored(store: Store, collection: str) -> list[Doc]:
    return [doc async for page in store.scan(collection, Scan(PRIMARY)) for doc in page]


async def _restore(store: Store, contents: Contents) -> None:
    for name, wanted in contents.items():
        present = {id_key(doc["id"]): doc for doc in await _stored(store, name)}
        pairs = [Change(present.get(key), wanted.get(key)) for key in present | wanted]
        if changes := [pair for pair in pairs if not identical(pair.old, pair.new)]:
            await store.commit(name, changes)


async def _run(engine: Engine, runtime: Runtime, step: Step, kept: dict[str, Json]) -> list[str]:
    user_id, provider, claims, login = step.login
    (user,) = [None] if user_id is None else await engine.store.get(USERS, [user_id])
    if user_id is not None and user is None:
        return [f"an earlier step has removed the user {quote(user_id)}"]
    principal = Principal(user, provider, claims, login)
    try:
        request = step.request(kept)
    except HorizonError as error:
        return [f"with the values that were kept, the request is malformed: {error.message}"]
    outcome = await carry_out(engine, runtime, principal, request)
    verdicts = outcome.verdicts(request)
    if verdicts != step.verdicts:
        lines = [f"expected {_verdicts(step.verdicts)}, got {_verdicts(verdicts)}"]
        if isinstance(request, Read | Invocation) and not outcome.error:
            lines.append(f"it returned {_show(outcome.data)}")
        return lines + outcome.messages(request)
    problems = list(_wrong_results(step, request, outcome, principal))
    if step.keep:
        is_value = isinstance(request, Invocation) or (
            isinstance(request, Read) and request.aggregate
        )
        if (key := "value" if is_value else "id") in (first := next(iter(outcome.data), {})):
            kept[step.keep] = first[key]
        else:
            problems.append(f"there is no id to keep as {step.keep}")
    for name, patterns in step.stored.items():
        docs = await _stored(engine.store, name)
        if lacking := _unmatched(patterns, docs, principal):
            problems.append(f"{name} lacks {_listed(lacking)}\nit holds {_show(docs)}")
    for name, patterns in step.absent.items():
        for doc in await _stored(engine.store, name):
            if any(pattern.difference(doc, principal) is None for pattern in patterns):
                problems.append(f"{name} holds {_show([doc])}, which should be absent")
    return problems


def _wrong_results(
    step: Step, request: Request, outcome: Outcome, principal: Principal
) -> Iterator[str]:
    told = [message for _, message in outcome.errors(request)]
    if step.message and not any(step.message in message for message in told):
        yield f"expected the message {quote(step.message, _SHOWN)}\ngot {quote(told, _SHOWN)}"
    if step.value and step.value.difference(
        value := unversioned(outcome.data[0]["value"]), principal
    ):
        yield f"expected the value {step.value}, got {quote(value, _SHOWN)}"
    rows = outcome.data
    if isinstance(request, Write):
        rows = [result["doc"] for result in rows if "doc" in result]
    ordered = isinstance(request, Read) and bool(request.order)
    for what, patterns in (("rows", step.rows), ("ids", step.ids)):
        if patterns is None:
            continue
        got = [row["id"] if what == "ids" else unversioned(row) for row in rows]
        fits = len(got) == len(patterns) and not _unmatched(patterns, got, principal)
        if fits and ordered:
            fits = not any(p.difference(x, principal) for p, x in zip(patterns, got, strict=True))
        if not fits:
            yield f"expected the {what} [{_listed(patterns)}]\ngot {quote(got, _SHOWN)}"


def _unmatched(patterns: Sequence[Pattern], values: list[Json], who: Principal) -> list[Pattern]:
    """The patterns left over when as many as possible get a value of their own."""
    taken: dict[int, Pattern] = {}

    def seat(pattern: Pattern, tried: set[int]) -> bool:
        fitting = [n for n, value in enumerate(values) if pattern.difference(value, who) is None]
        for place in sorted(fitting, key=taken.__contains__):
            if place not in tried:
                tried.add(place)
                # A looser pattern that took this value may do as well with another.
                if place not in taken or seat(taken[place], tried):
                    taken[place] = pattern
                    return True
        return False

    return [pattern for pattern in patterns if not seat(pattern, set())]


def _verdicts(verdicts: list[str]) -> str:
    return verdicts[0] if len(set(verdicts)) == 1 else f"[{', '.join(verdicts)}]"


def _listed(patterns: Sequence[Pattern]) -> str:
    return ", ".join(map(str, patterns))


def _show(docs: list[Doc]) -> str:
    return quote(unversioned(docs), _SHOWN)
