"""A warning, the line of the schema file that it is about, and the comments that waive it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from horizon_py.config.text import read_text
from horizon_py.rules.compile.rule import Rule
from horizon_py.schema.file import parse_schema
from horizon_py.schema.model import Schema

_WAIVER = re.compile(r"#\s*check:\s*ignore\b(.*)")


@dataclass(frozen=True, slots=True)
class Finding:
    """One warning about one rule, named condition, collection or hook."""

    place: str
    """The file and the line. Empty for what is only in a store."""
    kind: str
    rule: str
    """What it is about, as in `groups.default.rules.read` or `collections.notes.indexes`."""
    message: str
    source: Rule | tuple[str, ...] | None = field(default=None, compare=False, repr=False)
    """The rule, or the keys that lead to it in a schema file. A hook has none."""

    def __str__(self) -> str:
        place = self.place and f"{self.place}: "
        return f"{place}warning [{self.kind}]: {self.rule}: {self.message}"


def about(rule: Rule, kind: str, message: str) -> Finding:
    return Finding("", kind, rule.label, message, rule)


class SchemaFile(NamedTuple):
    """A schema with its text, which has the comments."""

    schema: Schema
    text: str

    @classmethod
    def read(cls, path: Path) -> "SchemaFile":
        """Raises `SetupError`."""
        return cls.parse(read_text(path), str(path), path.parent)

    @classmethod
    def parse(cls, text: str, name: str, folder: Path) -> "SchemaFile":
        """`folder` holds the files of its validators."""
        return cls(parse_schema(text, name, lambda relative: read_text(folder / relative)), text)

    def placed(self, findings: Iterable[Finding]) -> list[Finding]:
        """Those that no comment waives, in the file's order, and then those that it lacks."""
        lines = self.text.split("\n")
        inside, outside = [], []
        for finding in findings:
            if (place := self._place_of(finding.source)) is None:
                outside.append(finding)
            elif finding.kind not in _waived(lines, line := int(place.rpartition(":")[2])):
                inside.append((line, replace(finding, place=place)))
        inside.sort(key=lambda pair: pair[0])
        return list(dict.fromkeys([*(finding for _, finding in inside), *outside]))

    def _place_of(self, source: Rule | tuple[str, ...] | None) -> str | None:
        schema = self.schema
        match source:
            case Rule() if any(rule.label == source.label for rule in schema.compiled):
                return schema.locate(source, None)
            case ("conditions", name) if name in schema.rules.conditions:
                return schema.locate_key("conditions", name)
            case ("collections", name, key) if name in schema.collections:
                return schema.locate_key("collections", name, key)
        return None


def _waived(lines: list[str], line: int) -> set[str]:
    """The kinds that a comment names, on that line or just above it."""
    first = line - 1
    while first and lines[first - 1].lstrip().startswith("#"):
        first -= 1
    found = (_WAIVER.search(text) for text in lines[first:line])
    return {kind for waiver in found if waiver for kind in re.findall(r"[\w-]+", waiver[1])}
