"""The rows that a client holds, with each change of a watch applied and checked to fit."""

from tests.model.values import VERSION, key
from tests.support.wire import WireError


def unversioned(value):
    """Without the version of a row, or of the rows that it includes."""
    if isinstance(value, list):
        return list(map(unversioned, value))
    if isinstance(value, dict):
        return {name: unversioned(item) for name, item in value.items() if name != VERSION}
    return value


def _place(rows, id):
    return next((n for n, row in enumerate(rows) if key(row["id"]) == key(id)), None)


def _held(rows, id, change):
    place = _place(rows, id)
    assert place is not None, f"the client does not hold the row {id} of {change}"
    return place


def _insert(rows, place, row, change):
    assert _place(rows, row["id"]) is None, f"the client already holds the row of {change}"
    assert place <= len(rows), change
    rows.insert(place, row)


def _apply_included(rows, change):
    *way, id, name = change["path"]
    for step, field in zip(way[::2], way[1::2], strict=True):
        rows = rows[_held(rows, step, change)][field]
    row = rows[_held(rows, id, change)]
    if "value" in change:
        row[name] = unversioned(change["value"])
        return
    if change.get("old_offset") is not None:
        del row[name][change["old_offset"]]
    if change.get("new_offset") is not None:
        _insert(row[name], change["new_offset"], unversioned(change["new_val"]), change)


def apply_change(rows, change):
    if change["type"] == "include":
        _apply_included(rows, change)
        return
    old, new = change.get("old_val"), unversioned(change.get("new_val"))
    assert (old is None) == (change["type"] in ("initial", "add")), change
    assert (new is None) == (change["type"] == "remove"), change
    for name in change.get("keep", []):
        new[name] = rows[_held(rows, new["id"], change)][name]
    place = len(rows)
    if old is not None:
        place = _held(rows, old["id"], change)
        assert change.get("old_offset") in (None, place), change
        del rows[place]
    if new is not None:
        offset = change.get("new_offset")
        _insert(rows, place if offset is None else offset, new, change)


class Replica:
    """One watch. `catch_up` takes in the frames that have come since it was last called."""

    def __init__(self, client, request_id, options, since):
        self.client = client
        self.request_id = request_id
        self.options = options
        self.rows = []
        self.first_rows = None
        self.changes = []
        self.error = None
        self._read = since

    @classmethod
    async def start(cls, client, options):
        since = len(client.frames)
        request = {"type": "subscribe", "options": {"collection": "docs", **options}}
        return cls(client, await client.start(request), options, since)

    @property
    def synced(self):
        return self.first_rows is not None

    @property
    def ordered(self):
        return "order" in self.options and "limit" in self.options

    def catch_up(self, check=lambda change: None):
        """Whether the watch has synced or ended."""
        for frame in self.client.frames[self._read :]:
            self._read += 1
            if frame["request_id"] == self.request_id:
                assert self.error is None, f"{frame} follows an error"
                self._receive(frame, check)
        return self.synced or self.error is not None

    async def until(self, condition=lambda: True):
        """Take in frames until the watch has ended, or has synced and meets the condition."""
        while not (self.catch_up() and (self.error or condition())):
            try:
                await self.client.answer(self.request_id)
            except WireError:
                continue
            except TimeoutError:
                raise AssertionError(f"{self.options} stays at {self.rows}") from None

    def _receive(self, frame, check):
        for change in frame.get("data", []):
            assert self.synced == (change["type"] != "initial"), change
            if self.ordered and change["type"] != "include":
                for side in ("old", "new"):
                    given = change.get(f"{side}_val"), change.get(f"{side}_offset")
                    assert given.count(None) != 1, change
            check(change)
            apply_change(self.rows, change)
            self.changes.append(change)
        if frame.get("state") == "synced":
            self.first_rows = unversioned(self.rows)
        if "error" in frame:
            self.error = frame

    async def end(self):
        await self.client.send({"request_id": self.request_id, "type": "end_subscription"})
