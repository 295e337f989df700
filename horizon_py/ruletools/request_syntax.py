"""A request, written as an app would write it for the browser client."""

import json
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from horizon_py.errors import Code, HorizonError, quote
from horizon_py.functions.invocations import parse_invocation
from horizon_py.protocol.limits import Limits
from horizon_py.protocol.requests import parse_request
from horizon_py.protocol.transactions import TRANSACTION, parse_transaction
from horizon_py.query.merge import ADD, NOW, PULL, PUSH, UNSET
from horizon_py.query.requests import AGGREGATES, WRITES, Invocation, Read, Write
from horizon_py.query.values import Doc, Json, is_object
from horizon_py.rules.model.expressions import CHAIN, Call, RuleError, did_you_mean, evaluate
from horizon_py.rules.model.templates import STEPS


class ClientTransaction(NamedTuple):
    """What `hz.transaction` sends."""

    writes: list[Write]


Request: TypeAlias = Read | Write | Invocation | ClientTransaction

_TESTS = (
    *("and", "or", "not", "any", "ne", "gt", "gte", "lt", "lte", "oneOf", "contains"),
    *("like", "ilike", "matches", "missing", "field", "now"),
)
_HORIZON = (
    f"{{{', '.join(_TESTS)}, outer, now: (s) => ({{{NOW}: s === undefined || [s]}}),"
    f" push: (...items) => ({{{PUSH}: items}}), pull: (...items) => ({{{PULL}: items}}),"
    f" add: (amount) => ({{{ADD}: amount}}), unset: () => ({{{UNSET}: true}}),"
    r" escapeLike: (text) => text.replace(/[\\%_]/g, '\\$&')}"
)
_OPTIONS = {method: option for option, method in STEPS.items()}
_OPTIONS |= {name: name for name in ("pluck", "filter", "include")}
_OPTIONS |= dict.fromkeys(AGGREGATES, "aggregate")
_VERBS = (*sorted(WRITES), "removeAll")
_TRANSACTION = f"""(build) => {{
  if (typeof build !== "function") throw new Error("transaction() takes a function: (tx) => {{}}");
  const writes = [], verbs = {json.dumps(_VERBS)};
  const queue = (name, verb) => (...values) => {{
    if (!verbs.includes(verb)) throw new Error(`tx() only writes, and has no ${{verb}}()`);
    writes.push(collection(name)[verb](...values));
  }};
  const built = build((name) => new Proxy({{}}, {{get: (_, verb) => queue(name, verb)}}));
  if (built instanceof Promise) throw new Error("here, transaction() takes no async function");
  return {{$call$: "{TRANSACTION}", args: writes}};
}}"""
_CLIENT = f"Object.assign((...name) => collection(...name), {{call, transaction: {_TRANSACTION}}})"
_ENDINGS = ("fetch", "watch")
_SECOND_ARGUMENTS = {"order": "ascending", "above": "closed", "below": "open"}


def parse_client_request(
    text: str, user_id: Json, limits: Limits, variables: Mapping[str, Json] | None = None
) -> Request:
    """Raises `HorizonError`. In the text, `userId()` stands for `user_id`."""
    source = text.strip().removeprefix("await ").removesuffix(";")
    given = {"hz": _CLIENT, "Horizon": _HORIZON}
    given |= {name: json.dumps(value) for name, value in (variables or {}).items()}
    script = f"(({', '.join(given)}) => ({source}\n))({', '.join(given.values())})"
    try:
        value = source and evaluate(script)
        kind, options = _Translator(user_id).request(value)
    except RuleError as error:
        raise HorizonError(Code.BAD_REQUEST, f"Cannot read the request: {error}") from None
    if kind == "call":
        return parse_invocation(options, limits)
    if kind == TRANSACTION:
        return ClientTransaction(parse_transaction(options, limits))
    return parse_request(kind, options, limits)


class _Translator:
    """From recorded calls to the message that the client would send."""

    def __init__(self, user_id: Json) -> None:
        self._user_id = user_id

    def request(self, value: Json) -> tuple[str, Doc]:
        if isinstance(value, Call) and value.name == "call":
            if len(value.args) not in (1, 2):
                raise RuleError("call() takes a function's name, and an object of arguments")
            return "call", dict(zip(("name", "args"), self._plain(value.args), strict=False))
        if isinstance(value, Call) and value.name == TRANSACTION:
            writes = [
                {"type": k, "options": options} for k, options in map(self.request, value.args)
            ]
            if not writes:
                raise RuleError("the transaction has no write, such as tx('name').insert(…)")
            return TRANSACTION, {"writes": writes}
        if not (isinstance(value, Call) and value.name == CHAIN):
            raise RuleError("a request starts with collection('name') or call('name')")
        root, *steps = value.args
        options: Doc = {"collection": self._plain(root.only("the collection's name"))}
        for step in steps:
            if step.name not in (known := (*_OPTIONS, *_ENDINGS, *_VERBS)):
                hint = did_you_mean(step.name, known)
                raise RuleError(f"unknown method {quote(step.name)}; {hint}")
            if step.name in _VERBS:
                if len(steps) > 1:
                    raise RuleError(
                        f"{step.name}() goes straight on collection(), and ends the chain"
                    )
                written = _write(Call(step.name, self._plain(step.args)))
                return step.name.removesuffix("All"), written | options
        ending = steps.pop().name if steps and steps[-1].name in _ENDINGS else "fetch"
        for step in steps:
            self._add_step(options, step)
        return "subscribe" if ending == "watch" else "query", options

    def _add_step(self, options: Doc, step: Call) -> None:
        if step.name in _ENDINGS:
            raise RuleError(f"{step.name}() ends the chain")
        option = _OPTIONS[step.name]
        if step.name == "filter":
            given = self._plain(step.only("a condition"), (*_TESTS, "outer"))
            options[option] = {"$hz_and$": [options[option], given]} if option in options else given
        elif step.name == "include":
            if not is_object(named := step.only("an object of queries")):
                raise RuleError("include() takes an object, as in {author: hz('people').find(…)}")
            queries = {name: self._included(query) for name, query in named.items()}
            options[option] = options.get(option, {}) | queries
        elif option in options:
            raise RuleError(f"{step.name}() repeats an earlier step")
        else:
            options[option] = _option(Call(step.name, self._plain(step.args, ("outer",))))

    def _included(self, query: Json) -> Doc:
        if isinstance(query, Call) and query.name == CHAIN:
            kind, options = self.request(query)
            if kind == "query":
                return options
        raise RuleError("each value in include() is a query, such as hz('people').find(…)")

    def _plain(self, value: Json, calls: tuple[str, ...] = ()) -> Json:
        """`calls` are those that may stand here, and go on the wire as data."""
        if isinstance(value, Call):
            if value.name == "userId":
                value.none()
                return self._user_id
            if value.name in calls:
                return {f"$hz_{value.name}$": self._plain(value.args, calls)}
            if value.name == "now":
                raise RuleError("in a request, the server's time is Horizon.now()")
            name = "collection" if value.name == CHAIN else value.name
            raise RuleError(f"{name}() cannot be a value in a request; give the value itself")
        if type(value) is list:
            return [self._plain(item, calls) for item in value]
        if type(value) is not dict:
            return value
        if "now" in calls and value == {NOW: True}:
            return {NOW: []}
        return {name: self._plain(item, calls) for name, item in value.items()}


def _by_id(value: Json) -> Json:
    return value if is_object(value) and "$hz_outer$" not in value else {"id": value}


def _option(step: Call) -> Json:
    match step.name:
        case "find":
            return _by_id(step.only("an id or an object"))
        case "findAll":
            return [_by_id(item) for item in step.args]
        case "limit":
            return step.only("a number")
        case "after":
            return step.only("the last document of the page before")
        case "pluck":
            return [name for given in step.args for name in _as_list(given)]
        case name if name in AGGREGATES:
            return [name, *step.args]
    most = 3 if step.name == "order" else 2
    if not 0 < len(step.args) <= most:
        raise RuleError(f"{step.name}() takes 1 to {most} arguments")
    first, second, *_ = *step.args, _SECOND_ARGUMENTS[step.name]
    return [_as_list(first) if step.name == "order" else first, second, *step.args[2:]]


def _write(step: Call) -> Doc:
    options = step.args[-1] if len(step.args) == 2 else {}
    if len(step.args) not in (1, 2) or not is_object(options) or options.keys() - {"returning"}:
        raise RuleError(f"{step.name}() takes what to write, and perhaps {{returning: true}}")
    given = step.args[0]
    if step.name == "removeAll" and type(given) is not list:
        raise RuleError("removeAll() takes an array")
    if step.name == "remove":
        return {"data": [_by_id(given)], **options}
    data = [_by_id(item) for item in given] if step.name == "removeAll" else _as_list(given)
    return {"data": data, **options}


def _as_list(value: Json) -> list[Json]:
    return value if type(value) is list else [value]
