"""What a write does to a document: which fields it names and changes, and how."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from horizon_py.query.keys import token_of
from horizon_py.query.merge import PULL, PUSH, is_operator
from horizon_py.query.values import ABSENT, VERSION, Doc, Json, Path, identical, is_object


class Edit(NamedTuple):
    """One field that differs. A side is `ABSENT` where the field is."""

    path: Path
    old: Json
    new: Json

    def only_adds(self) -> bool:
        return _is_subsequence([] if self.old is ABSENT or self.old is None else self.old, self.new)

    def only_removes(self) -> bool:
        return _is_subsequence(self.new, self.old)

    def adds(self) -> bool:
        return bool(_items(self.new) - _items(self.old))

    def removes(self) -> bool:
        return bool(_items(self.old) - _items(self.new))


class Given(NamedTuple):
    """What a request gives for a field whose stored value must make no difference to the verdict.

    Each question is answered for the stored value that is least in the writer's favour.
    """

    path: Path
    value: Json

    def only_adds(self) -> bool:
        return self._operand(PUSH) is not ABSENT

    def only_removes(self) -> bool:
        return self._operand(PULL) is not ABSENT

    def adds(self) -> bool:
        return self.only_adds() or (type(self.value) is list and bool(self.value))

    def removes(self) -> bool:
        return self.only_removes() or type(self.value) is list

    def compares_parts(self) -> bool:
        """Whether it pulls items that have fields of their own."""
        items = self._operand(PULL)
        return type(items) is list and any(is_object(x) or type(x) is list for x in items)

    def _operand(self, name: str) -> Json:
        return self.value.get(name, ABSENT) if is_operator(self.value) else ABSENT


def named_fields(doc: Doc, prefix: Path = ()) -> Iterator[Path]:
    """The fields that a request's document gives a value or an operator for, but for its id."""
    for name, value in doc.items():
        if value and is_object(value) and not is_operator(value) and (prefix or name != "id"):
            yield from named_fields(value, (*prefix, name))
        elif prefix or name != "id":
            yield (*prefix, name)


def edits(before: Doc | None, after: Doc | None) -> list[Edit]:
    found = _edits(before or {}, after or {}, ())
    return [edit for edit in found if edit.path[0] not in ("id", VERSION)]


def _edits(old: Json, new: Json, path: Path) -> Iterator[Edit]:
    if identical(old, new):
        return
    sides = [side for side in (old, new) if is_object(side)]
    whole = [side for side in (old, new) if side is not ABSENT and not is_object(side)]
    if whole or not any(sides):
        yield Edit(path, old, new)
    if any(sides):
        old, new = (side if is_object(side) else {} for side in (old, new))
        for name in old | new:
            yield from _edits(old.get(name, ABSENT), new.get(name, ABSENT), (*path, name))


def _is_subsequence(part: Json, whole: Json) -> bool:
    if type(part) is not list or type(whole) is not list:
        return False
    remaining = map(token_of, whole)
    return all(token_of(item) in remaining for item in part)


def _items(value: Json) -> Counter[bytes]:
    return Counter(map(token_of, value) if type(value) is list else ())
