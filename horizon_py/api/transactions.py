"""Several writes that are sent as one request, and made all or not at all."""

from collections.abc import Generator, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from horizon_py.api.results import result_from, selector
from horizon_py.api.values import to_wire
from horizon_py.query.values import Doc, Json

if TYPE_CHECKING:
    from horizon_py.api.queries import Transport


class _Write(NamedTuple):
    request: Doc
    many: bool


class _Queued:
    """What a write gives inside a transaction. Awaiting it is harmless, and gives nothing yet."""

    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


class TransactionCollection:
    """The writes of a `Collection`. Each is only queued, until the block ends."""

    def __init__(self, transaction: "Transaction", name: str) -> None:
        self._transaction = transaction
        self._name = name

    def store(self, documents: Any, /, *, returning: bool = False) -> _Queued:
        return self._queue("store", to_wire(documents), returning)

    def insert(self, documents: Any, /, *, returning: bool = False) -> _Queued:
        return self._queue("insert", to_wire(documents), returning)

    def upsert(self, documents: Any, /, *, returning: bool = False) -> _Queued:
        return self._queue("upsert", to_wire(documents), returning)

    def replace(self, documents: Any, /, *, returning: bool = False) -> _Queued:
        return self._queue("replace", to_wire(documents), returning)

    def update(self, documents: Any, /, *, returning: bool = False) -> _Queued:
        return self._queue("update", to_wire(documents), returning)

    def remove(self, id_or_document: Any) -> _Queued:
        return self._queue("remove", selector(id_or_document), False)

    def remove_all(self, ids_or_documents: Iterable[Any]) -> _Queued:
        if isinstance(ids_or_documents, str | bytes | Mapping):
            raise TypeError("remove_all() takes a list of ids or documents")
        return self._queue("remove", [selector(one) for one in ids_or_documents], False)

    def _queue(self, verb: str, data: Json, returning: bool) -> _Queued:
        many = isinstance(data, list)
        options = {"collection": self._name, "data": data if many else [data]}
        if returning:
            options["returning"] = True
        self._transaction._add(_Write({"type": verb, "options": options}, many))
        return _Queued()


class Transaction:
    """Call it with a collection's name to queue a write. Leaving the block sends them all.

        async with hz.transaction() as tx:
            tx("teams").insert({"id": id, "name": name})
            tx("members").insert({"team": id})
        team, member = tx.results

    If one write fails, none is made, and the end of the block raises its `Error`. If the block
    itself raises, nothing is sent. A plain `def` function writes `with` in place of `async with`.
    """

    def __init__(self, transport: "Transport") -> None:
        self._transport = transport
        self._writes: list[_Write] = []
        self._is_open = False
        self._results: list[Any] | None = None

    def __call__(self, collection: str) -> TransactionCollection:
        return TransactionCollection(self, collection)

    @property
    def results(self) -> list[Any]:
        """For each write in order, what it would have given alone."""
        if self._results is None:
            raise RuntimeError("A transaction has results only after its block has ended well")
        return self._results

    async def __aenter__(self) -> Self:
        return self._open()

    async def __aexit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._is_open = False
        if error is None:
            await self._send()

    def __enter__(self) -> Self:
        if not self._transport.blocks:
            raise TypeError("Write `async with` for a transaction")
        return self._open()

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._is_open = False
        if error is None:
            self._transport.run(self._send())

    def _open(self) -> Self:
        self._writes, self._is_open, self._results = [], True, None
        return self

    def _add(self, write: _Write) -> None:
        if not self._is_open:
            raise RuntimeError("A transaction takes writes only inside its `async with` block")
        self._writes.append(write)

    async def _send(self) -> None:
        sent = [write.request for write in self._writes if write.request["options"]["data"]]
        answers = await self._transport.request("transaction", {"writes": sent}) if sent else []
        answers.reverse()
        self._results = []
        for request, many in self._writes:
            items = answers.pop() if request["options"]["data"] else []
            results = [result_from(item) for item in items]
            self._results.append(results if many else results[0])
