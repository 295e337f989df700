"""A view's events, as the changes for all users who get the same verdicts on them."""

from collections.abc import Iterator

from horizon_py.engine.live.outlets import Batch, RowChange
from horizon_py.engine.live.window import Event
from horizon_py.engine.read.door import Crowd, Verdicts
from horizon_py.protocol import frames
from horizon_py.query.values import Doc, identical
from horizon_py.rules.judge.access import ReadAccess


def by_frame(events: list[Event]) -> Iterator[tuple[list[Event], bool]]:
    """The events in runs that fill about one frame each, and whether another run follows."""
    start = size = 0
    for end, (old, new, _, _) in enumerate(events[:-1], 1):
        size += len(frames.encode((old and old.doc, new and new.doc)))
        if size >= frames.FRAME_BYTES:
            yield events[start:end], True
            start, size = end, 0
    yield events[start:], False


class Broadcast:
    """Both sides of each event go through the door."""

    def __init__(
        self, events: list[Event], access: ReadAccess, *, offsets: bool, revised: bool
    ) -> None:
        self._events = events
        self._revised = revised
        self._offsets = offsets
        self._rows = {id(row): row for event in events for row in (event.old, event.new) if row}
        self.crowd = Crowd(access, [(row.doc, row.access) for row in self._rows.values()])

    def show(self, verdicts: Verdicts) -> dict[int, Doc]:
        """What may be sent of each row, by the row's identity. Raises `Refusal`."""
        return dict(zip(self._rows, self.crowd.show(verdicts), strict=True))

    def batch(self, shown: dict[int, Doc], *, more: bool) -> Batch | None:
        """None if nothing changed but fields that this user does not see."""
        changes = []
        for event in self._events:
            old = shown[id(event.old)] if event.old else None
            new = shown[id(event.new)] if event.new else None
            moved = self._offsets and event.old_offset != event.new_offset
            if moved or not identical(old, new):
                offsets = (event.old_offset, event.new_offset) if self._offsets else None
                if old and self._revised:
                    old = {"id": old["id"]}  # The user may have lost the rest.
                changes.append(RowChange(old, new, offsets))
        return Batch(changes, more=more) if changes else None

    def note(self, sent: dict[bytes, Doc], shown: dict[int, Doc]) -> None:
        """Keep a watch's record of what its client has of each row."""
        for event in self._events:
            if event.old:
                del sent[event.old.key]
            if event.new:
                sent[event.new.key] = shown[id(event.new)]
