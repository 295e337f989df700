"""The changes that bring a client from one list of rows with includes to another."""

from collections.abc import Iterator
from dataclasses import dataclass

from horizon_py.engine.live.mirror import same_for
from horizon_py.engine.read import includes
from horizon_py.protocol import frames
from horizon_py.query.requests import Read
from horizon_py.query.values import Doc, Json, identical


@dataclass(frozen=True, slots=True, eq=False)
class Shown:
    """A row at one moment. What has not changed since is the very same object."""

    key: bytes
    doc: Doc
    parts: "list[list[Shown]]"
    """The rows of each included query."""
    rows: int
    """How many rows it includes in all."""
    size: int
    """About how many bytes of JSON it includes, and is itself unless it is a top row."""

    @classmethod
    def of(cls, key: bytes, doc: Doc, own_size: int, parts: "list[list[Shown]]") -> "Shown":
        included = [row for part in parts for row in part]
        rows = sum([1 + row.rows for row in included])
        return cls(key, doc, parts, rows, own_size + sum([row.size for row in included]))

    def whole(self, read: Read) -> Doc:
        named = zip((read.include or {}).items(), self.parts, strict=True)
        return self.doc | {name: _value(each.sample, part) for (name, each), part in named}


_Move = tuple[Shown | None, Shown | None, int | None, int | None]


def _value(read: Read, rows: list[Shown]) -> Json:
    return includes.value_of(read, [row.whole(read) for row in rows])


def changes_towards(
    held: list[Shown], wanted: list[Shown], read: Read, *, initial: bool
) -> Iterator[list[bytes]]:
    """`held` follows along, so that the caller may stop after any of them."""
    for old, new, old_offset, new_offset in _moves(held, wanted):
        offsets = (old_offset, new_offset) if read.offsets else None
        if new is None or old is None:
            doc = new.whole(read) if new else None
            if initial and doc:
                yield [frames.initial(doc, offsets and new_offset)]
            else:
                yield [frames.change({"id": old.doc["id"]} if old else None, doc, offsets)]
            continue
        changes = []
        names = list(read.include or ())
        own = {name: value for name, value in new.doc.items() if name not in names}
        before = {name: value for name, value in old.doc.items() if name not in names}
        if (offsets and old_offset != new_offset) or not identical(before, own):
            changes.append(frames.change({"id": old.doc["id"]}, own, offsets, keep=names))
        yield changes + list(_inside(old, new, read, []))


def _inside(old: Shown, new: Shown, read: Read, path: list[Json]) -> Iterator[bytes]:
    for (name, each), was, now in zip((read.include or {}).items(), old.parts, new.parts):  # noqa: B905
        if was is now:
            continue
        inner, place = each.sample, [*path, new.doc["id"], name]
        if includes.is_single(inner):
            if not identical(_value(inner, was), value := _value(inner, now)):
                yield frames.encode({"type": "include", "path": place, "value": value})
            continue
        for left, came, old_offset, new_offset in _moves(list(was), now):
            if left and came and old_offset == new_offset and identical(left.doc, came.doc):
                yield from _inside(left, came, inner, place)
            else:
                change = {"type": "include", "path": place, "new_val": came and came.whole(inner)}
                yield frames.encode(change | {"old_offset": old_offset, "new_offset": new_offset})


def _moves(held: list[Shown], wanted: list[Shown]) -> Iterator[_Move]:
    """Each takes a row out, puts one in, or both for the same row. Applies them to `held`."""
    shorter = min(len(held), len(wanted))
    start = same_for(held, wanted, shorter)
    end = same_for(reversed(held), reversed(wanted), shorter - start)
    middle = wanted[start : len(wanted) - end]
    keys = {row.key for row in middle}
    for offset in reversed(range(start, len(held) - end)):
        if held[offset].key not in keys:
            yield held.pop(offset), None, offset, None
    left = {row.key: row for row in held[start : len(held) - end]}
    order = [row.key for row in middle]
    if len(order) > 2 and list(left) == [order[-1], *order[:-1]]:
        # One row has moved down, which is not the same as all the others moving up.
        old, last = held.pop(start), middle.pop()
        held.insert(start + len(middle), last)
        yield old, last, start, start + len(middle)
    for offset, row in enumerate(middle, start):
        if (earlier := left.get(row.key)) is None:
            held.insert(offset, row)
            yield None, row, None, offset
        elif held[offset] is not row:
            place = held.index(earlier, offset)
            del held[place]
            held.insert(offset, row)
            yield earlier, row, place, offset
