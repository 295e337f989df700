"""The query builder. The client, `call.db` and `call.admin` differ only in their `Transport`."""

from collections.abc import AsyncGenerator, Awaitable, Iterable, Mapping, Sequence
from contextlib import aclosing
from typing import Any, Literal, Protocol, Self, TypeAlias, overload

from msgspec import Struct

from horizon_py.api.errors import Error
from horizon_py.api.included import Included
from horizon_py.api.results import result_from, selector
from horizon_py.api.rows import Rows
from horizon_py.api.transactions import Transaction
from horizon_py.api.values import from_wire, to_wire
from horizon_py.query.values import Doc, Json

Field: TypeAlias = str | Sequence[str]
Frames: TypeAlias = AsyncGenerator[Doc | None, None]
"""The responses to a watch. None says that it has been sent again, and starts from nothing."""

_NO_LIMIT = 100_000
"""The protocol gives offsets only with a limit. Rules know this one as "no limit"."""


class Transport(Protocol):
    """Takes requests in the protocol's form to an engine."""

    blocks: bool
    """Whether `run` waits for results, as it does for code on a thread."""

    async def request(self, kind: str, options: Doc) -> list[Json]:
        """All the `data` of the answer. Raises `Error`."""

    def subscribe(self, options: Doc) -> Frames: ...

    def run(self, work: Awaitable[Any]) -> Any:
        """What the user's code gets: the awaitable itself or, on a thread, its result."""


class _Channel:
    """A transport whose writes leave out what its reads have included."""

    def __init__(self, transport: Transport, included: Included) -> None:
        self._transport = transport
        self.included = included
        self.blocks = transport.blocks

    async def request(self, kind: str, options: Doc) -> list[Json]:
        if kind == "transaction":
            writes = [
                write | {"options": self.included.left_out(write["type"], write["options"])}
                for write in options["writes"]
            ]
            options = options | {"writes": writes}
        elif kind != "query":
            options = self.included.left_out(kind, options)
        return await self._transport.request(kind, options)

    def subscribe(self, options: Doc) -> Frames:
        return self._transport.subscribe(options)

    def run(self, work: Awaitable[Any]) -> Any:
        return self._transport.run(work)


class Query:
    """A read. Each step gives a new query, and the server says which steps do not go together."""

    def __init__(self, transport: _Channel, options: Doc) -> None:
        self._transport = transport
        self._options = options

    def __repr__(self) -> str:
        return f"<Query {self._options}>"

    def find(self, id_or_fields: Any) -> "Query":
        """The first row with this id or these values, or None."""
        return self._with("find", selector(id_or_fields))

    def find_all(self, *ids_or_fields: Any) -> "Query":
        """The rows with any of these ids or values."""
        return self._with("find_all", [selector(one) for one in ids_or_fields])

    def filter(self, condition: Mapping[str, Any]) -> "Query":
        """Only the rows that pass. Two filters must both hold."""
        wire = _condition(to_wire(condition))
        if "filter" in self._options:
            wire = {"$hz_and$": [self._options["filter"], wire]}
        return Query(self._transport, self._options | {"filter": wire})

    def order(
        self,
        fields: str | Sequence[Field],
        direction: Literal["ascending", "descending"] = "ascending",
        *,
        missing: Literal["first", "last"] | None = None,
        ignore_case: bool = False,
    ) -> "Query":
        """Without `missing`, rows that lack a field are left out."""
        order: list[Json] = [[fields] if isinstance(fields, str) else to_wire(fields), direction]
        given = {"missing": missing, "ignoreCase": ignore_case}
        if extra := {name: value for name, value in given.items() if value}:
            order.append(extra)
        return self._with("order", order)

    def above(self, bound: Mapping[str, Any], end: Literal["open", "closed"] = "closed") -> "Query":
        return self._with("above", [to_wire(bound), end])

    def below(self, bound: Mapping[str, Any], end: Literal["open", "closed"] = "open") -> "Query":
        return self._with("below", [to_wire(bound), end])

    def limit(self, count: int) -> "Query":
        return self._with("limit", count)

    def after(self, row: Mapping[str, Any]) -> "Query":
        """The page that follows this row in the query's order."""
        if "order" not in self._options:
            raise ValueError("after() needs an order() before it")
        names = {"id", *(f if isinstance(f, str) else f[0] for f in self._options["order"][0])}
        return self._with("after", to_wire({name: row[name] for name in row if name in names}))

    def pluck(self, *fields: Field) -> "Query":
        """Only these fields, and `id`."""
        names = [name for one in fields for name in ([one] if isinstance(one, str) else one)]
        return self._with("pluck", to_wire(names))

    def include(self, queries: Mapping[str, "Query"]) -> "Query":
        """Give each row the results of these queries, which reach its fields with `outer`."""
        included = dict(self._options.get("include", {}))
        for name, query in queries.items():
            if not isinstance(query, Query):
                raise TypeError(f"include() takes queries, and {name!r} is none. Omit its fetch().")
            included[name] = query._options
        return Query(self._transport, self._options | {"include": included})

    def count(self) -> "Query":
        return self._with("aggregate", ["count"])

    def sum(self, field: Field) -> "Query":
        return self._with("aggregate", ["sum", to_wire(field)])

    def avg(self, field: Field) -> "Query":
        return self._with("aggregate", ["avg", to_wire(field)])

    def min(self, field: Field) -> "Query":
        return self._with("aggregate", ["min", to_wire(field)])

    def max(self, field: Field) -> "Query":
        return self._with("aggregate", ["max", to_wire(field)])

    def fetch(self, *, versions: bool = False) -> Awaitable[Any]:
        """A list of rows; or one row or None after `find`; or the value of an aggregate.

        With `versions` the rows keep `$hz_v$`, so that writing one back fails if it has changed.
        """
        result: Awaitable[Any] = self._transport.run(self._fetch(versions))
        return result

    def watch(
        self, *, raw_changes: bool = False, versions: bool = False
    ) -> AsyncGenerator[Any, None]:
        """What `fetch` would give, now and after each change; or else the protocol's changes."""
        options = self._options
        if "order" in options:
            options = {"limit": _NO_LIMIT} | options
        return self._watch(self._transport.subscribe(options), raw_changes, versions)

    def _with(self, name: str, value: Json) -> "Query":
        if name in self._options:
            step = "An aggregate" if name == "aggregate" else f"{name}()"
            raise ValueError(f"{step} has already been called on this query")
        return Query(self._transport, self._options | {name: value})

    async def _fetch(self, versions: bool) -> Any:
        return self._present(await self._transport.request("query", self._options), versions)

    async def _watch(self, frames: Frames, raw: bool, versions: bool) -> AsyncGenerator[Any, None]:
        """After a reconnection a new snapshot is gathered, and only its difference is told."""
        ordered = "order" in self._options
        shown: Rows | None = None
        rows = Rows(ordered)
        changed = False  # Since the list was last given. It waits while frames say "more".
        async with aclosing(frames):
            async for frame in frames:
                if frame is None:
                    rows = Rows(ordered)
                    continue
                changes = [rows.apply(change) for change in frame.get("data", ())]
                if rows is not shown:
                    if frame.get("state") != "synced":
                        continue
                    changes = shown.changes_to(rows) if shown else rows.initial_changes()
                    shown = rows
                if raw:
                    for change in changes:
                        if row := change.get("new_val"):
                            self._transport.included.note([row], self._options)
                        yield from_wire(change, versions)
                elif (changed := changed or bool(changes)) and not frame.get("more"):
                    changed = False
                    yield self._present(rows.all(), versions)

    def _present(self, rows: list[Doc], versions: bool) -> Any:
        self._transport.included.note(rows, self._options)
        if "aggregate" in self._options:
            return from_wire(rows[0].get("value")) if rows else None
        if "find" in self._options:
            return from_wire(rows[0], versions) if rows else None
        return from_wire(rows, versions)


class _Write(Protocol):
    """One document gives its result or raises. A list gives a result or an `Error` for each."""

    @overload
    def __call__(
        self, documents: Sequence[Any], /, *, returning: bool = False
    ) -> Awaitable[list[Doc | Error]]: ...

    @overload
    def __call__(
        self, document: Mapping[str, Any] | Struct, /, *, returning: bool = False
    ) -> Awaitable[Doc]: ...


class _Verb:
    """The method of a collection that sends the write of its own name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._verb = name

    @overload
    def __get__(self, collection: None, owner: type) -> Self: ...

    @overload
    def __get__(self, collection: "Collection", owner: type) -> _Write: ...

    def __get__(self, collection: "Collection | None", owner: type) -> Any:
        if collection is None:
            return self

        def write(documents: Any, /, *, returning: bool = False) -> Any:
            return collection._send(self._verb, to_wire(documents), returning)

        return write


class Collection(Query):
    """All rows of a collection, and the writes to it."""

    store = _Verb()
    insert = _Verb()
    upsert = _Verb()
    replace = _Verb()
    update = _Verb()

    def remove(self, id_or_document: Any) -> Awaitable[Doc]:
        result: Awaitable[Doc] = self._send("remove", selector(id_or_document), False)
        return result

    def remove_all(self, ids_or_documents: Iterable[Any]) -> Awaitable[list[Doc | Error]]:
        if isinstance(ids_or_documents, str | bytes | Mapping):
            raise TypeError("remove_all() takes a list of ids or documents")
        data = [selector(one) for one in ids_or_documents]
        results: Awaitable[list[Doc | Error]] = self._send("remove", data, False)
        return results

    def _send(self, verb: str, data: Json, returning: bool) -> Any:
        return self._transport.run(self._write(verb, data, returning))

    async def _write(self, verb: str, data: Json, returning: bool) -> Doc | list[Doc | Error]:
        if data == []:
            return []
        many = isinstance(data, list)
        options = self._options | {"data": data if many else [data]}
        if returning:
            options["returning"] = True
        results = [result_from(item) for item in await self._transport.request(verb, options)]
        if many:
            return results
        if isinstance(results[0], Error):
            raise results[0]
        return results[0]


class Database:
    """Call it with a collection's name to begin a query or a write."""

    def __init__(self, transport: Transport, included: Included | None = None) -> None:
        """Two that share `included` can write back each other's rows."""
        self._transport = _Channel(transport, included or Included())

    def __call__(self, collection: str) -> Collection:
        return Collection(self._transport, {"collection": collection})

    def transaction(self) -> Transaction:
        """For `async with`: the writes that are queued in the block are made all or not at all."""
        return Transaction(self._transport)


def _condition(wire: Json) -> Json:
    """`now()` is spelt as writes have it. A condition has it as a call."""
    if type(wire) is list:
        return [_condition(item) for item in wire]
    if type(wire) is not dict:
        return wire
    if wire.get("$hz_now$") is True:
        return {"$hz_now$": []}
    return {name: _condition(value) for name, value in wire.items()}
