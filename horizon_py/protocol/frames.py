"""What the server sends.

A response is built in two parts: a head that holds the request's id, and a body that holds all the
rest. One body can therefore go to many clients.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Final

import msgspec

from horizon_py.errors import HorizonError
from horizon_py.protocol.messages import RequestId
from horizon_py.query.values import Doc

encode: Final = msgspec.json.Encoder().encode

FRAME_BYTES: Final = 256 * 1024
"""A frame is sent once it is this full. A longer one would look like silence to a slow reader."""
_ROWS_AT_ONCE = 64

KEEPALIVE: Final = b'"state":"complete"}'


def head(request_id: RequestId | None) -> bytes:
    return b'{"request_id":%b,' % encode(request_id)


def body(fields: Doc) -> bytes:
    return encode(fields)[1:]


def rows(docs: list[Doc], *, complete: bool) -> bytes:
    return (b'"data":%b,"state":"complete"}' if complete else b'"data":%b}') % encode(docs)


def row_frames(
    docs: list[Doc], *, complete: bool, one_by_one: bool = False
) -> Iterator[tuple[bytes, int]]:
    """As `rows`, in frames of about `FRAME_BYTES` or of one row. Each says how many rows it has.

    Encoding is faster for many rows at a time, so ask for `one_by_one` only where they may be huge.
    """
    parts: list[bytes] = []
    size = count = 0
    for part, rows_in_part in _encoded(docs, 1 if one_by_one else _ROWS_AT_ONCE):
        if parts and size + len(part) > FRAME_BYTES:
            yield b'"data":[%b]}' % b",".join(parts), count
            parts, size, count = [], 0, 0
        parts.append(part)
        size, count = size + len(part), count + rows_in_part
    ending = b',"state":"complete"}' if complete else b"}"
    yield b'"data":[%b]%b' % (b",".join(parts), ending), count


def _encoded(docs: Sequence[Doc], step: int) -> Iterator[tuple[bytes, int]]:
    for start in range(0, len(docs), step):
        text = encode(some := docs[start : start + step])
        if len(text) <= FRAME_BYTES or len(some) == 1:
            yield text[1:-1], len(some)
        else:
            yield from _encoded(some, 1)


def changes(encoded: Iterable[bytes], *, synced: bool = False, more: bool = False) -> bytes:
    """With `more`, the rows may be in the middle of a change, which a later frame completes."""
    ending = b',"state":"synced"}' if synced else b',"more":true}' if more else b"}"
    return b'"data":[%b]%b' % (b",".join(encoded), ending)


def initial(new: Doc, offset: int | None) -> bytes:
    if offset is None:
        return encode({"type": "initial", "new_val": new})
    return encode({"type": "initial", "new_val": new, "new_offset": offset})


def change(
    old: Doc | None,
    new: Doc | None,
    offsets: tuple[int | None, int | None] | None = None,
    keep: list[str] | None = None,
) -> bytes:
    """`keep` names the included fields that stay as the client has them."""
    kind = "add" if old is None else "remove" if new is None else "change"
    fields: Doc = {"type": kind, "old_val": old, "new_val": new}
    if keep:
        fields["keep"] = keep
    if offsets is not None:
        fields["old_offset"], fields["new_offset"] = offsets
    return encode(fields)


def failure(error: HorizonError) -> Doc:
    """The result of one failed document in a write."""
    return {"error": error.message, "code": error.code, "retry": error.retry}


def error(cause: HorizonError, *, fatal: bool = False) -> bytes:
    """`error_code` is Horizon's: 0 when the socket closes next, otherwise -1."""
    return body(failure(cause) | {"error_code": 0 if fatal else -1, **cause.details})
