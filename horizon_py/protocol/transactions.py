"""A `transaction` request: its writes, checked once, and the error that names the one at fault."""

from horizon_py.errors import Code, HorizonError, quote
from horizon_py.protocol.frames import encode
from horizon_py.protocol.limits import Limits
from horizon_py.protocol.requests import parse_request
from horizon_py.query.requests import WRITES, Write
from horizon_py.query.values import Doc, Json, is_object

TRANSACTION = "transaction"

_SMALL_BYTES = 16 * 1024


class WriteFailed(HorizonError):
    """One write has failed its whole transaction. Both numbers count from 0."""

    def __init__(
        self, error: HorizonError, write: Write | None, number: int, document: int
    ) -> None:
        what = f" ({write.verb} on {quote(write.collection)})" if write else ""
        where = f"Write {number + 1} of the transaction{what} failed, so nothing was changed"
        super().__init__(error.code, f"{where}: {error.message}")
        self.details = {"write": number, "document": document}


def parse_transaction(options: Doc, limits: Limits, size: int = 0) -> list[Write]:
    """`size` is the bytes in its message."""
    if unknown := options.keys() - {"writes"}:
        raise HorizonError(Code.BAD_REQUEST, f"{quote(min(unknown))} is not allowed")
    given = options.get("writes")
    if not isinstance(given, list):
        raise HorizonError(Code.BAD_REQUEST, '"writes" must be an array of write requests')
    writes, documents = [], 0
    for number, one in enumerate(given):
        try:
            writes.append(write := _parse_write(one, limits))
        except HorizonError as error:
            raise WriteFailed(error, None, number, 0) from None
        if (documents := documents + len(write.data)) > (most := limits.max_transaction_writes):
            raise HorizonError(
                Code.TOO_MANY_DOCUMENTS, f"A transaction may change {most} documents."
            )
        write.size = _size_of(write.data, size) if size > _SMALL_BYTES else size // len(given)
    return writes


def _parse_write(request: Json, limits: Limits) -> Write:
    if not (is_object(request) and request.keys() == {"type", "options"}):
        raise HorizonError(Code.BAD_REQUEST, 'it must be an object with "type" and "options".')
    kind, options = request["type"], request["options"]
    if not (isinstance(kind, str) and kind in WRITES and isinstance(options, dict)):
        verbs = ", ".join(sorted(WRITES))
        raise HorizonError(Code.BAD_REQUEST, f'"type" must be one of {verbs}, with its "options".')
    write = parse_request(kind, options, limits)
    assert isinstance(write, Write)  # noqa: S101
    return write


def _size_of(data: list[Doc], whole: int) -> int:
    try:
        return len(encode(data))
    except (ValueError, RecursionError):
        return whole  # The fault is named when the document is checked.
