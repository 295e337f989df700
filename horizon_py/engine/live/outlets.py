"""Where a watch's changes go: to a client as frames, or as values into a watch with includes."""

from typing import Protocol

import msgspec

from horizon_py.engine.state.reply import Reply
from horizon_py.errors import HorizonError
from horizon_py.protocol import frames
from horizon_py.query.values import Doc


class RowChange(msgspec.Struct, gc=False):
    """One change to a list of rows, which have been through the door."""

    old: Doc | None
    new: Doc | None
    offsets: tuple[int | None, int | None] | None
    """Where `old` was and where `new` is. None if the watch has no order."""
    initial: bool = False

    def encoded(self) -> bytes:
        if self.initial and self.new is not None:
            return frames.initial(self.new, None if self.offsets is None else self.offsets[1])
        return frames.change(self.old, self.new, self.offsets)


class Batch:
    """Changes for many watches. They are encoded once, if any goes to a client."""

    __slots__ = ("body", "changes", "more")

    def __init__(self, changes: list[RowChange], *, more: bool) -> None:
        self.changes = changes
        self.more = more
        """Whether the rows may be in the middle of a transaction after them."""
        self.body: bytes | None = None

    def encode(self) -> bytes:
        self.body = frames.changes(map(RowChange.encoded, self.changes), more=self.more)
        return self.body


class Outlet(Protocol):
    def put(self, change: RowChange) -> None:
        """Add a change. It may be held back until `flush`."""

    def flush(self, *, synced: bool = False, more: bool = False) -> None:
        """With `synced`, the reader now has all the first rows. Without `more`, they are whole."""

    def offer(self, batch: Batch) -> bool:
        """Whether it went. It does not if the reader has all the unsent output that it may."""

    def fail(self, error: HorizonError) -> None: ...

    @property
    def established(self) -> bool:
        """Whether it is part of a larger watch that has synced, and so outlasts an outage."""

    @property
    def congested(self) -> bool: ...

    async def drained(self) -> None: ...


class ClientOutlet:
    """Encodes changes, and sends them in frames of about `FRAME_BYTES`."""

    __slots__ = ("_pending", "_reply", "_size", "_synced", "_unfinished")

    established = False

    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        self._pending: list[bytes] | None = None
        self._size = 0
        self._synced = False
        self._unfinished = False
        """Whether the last frame said `more`. None says so before the first rows are all there."""

    def put(self, change: RowChange) -> None:
        self.put_encoded([change.encoded()])

    def put_encoded(self, changes: list[bytes]) -> None:
        """These stay in one frame."""
        if self._pending is None:
            self._pending = []
        self._pending += changes
        self._size += sum(map(len, changes))
        if self._size >= frames.FRAME_BYTES:
            self.flush(more=True)

    def flush(self, *, synced: bool = False, more: bool = False) -> None:
        pending, self._pending, self._size = self._pending, None, 0
        if pending or synced or (self._unfinished and not more):
            self._unfinished = more and self._synced
            self._synced |= synced
            self._reply.send(frames.changes(pending or (), synced=synced, more=self._unfinished))

    def offer(self, batch: Batch) -> bool:
        if taken := self._reply.offer(batch.body or batch.encode()):
            self._unfinished = batch.more
        return taken

    def fail(self, error: HorizonError) -> None:
        self._reply.fail(error)

    @property
    def congested(self) -> bool:
        return self._reply.congested

    async def drained(self) -> None:
        await self._reply.drained()
