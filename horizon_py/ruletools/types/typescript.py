"""The pieces of TypeScript that shapes and annotations both become."""

import json
import re
from collections.abc import Iterable
from typing import Final, NamedTuple

ANY: Final = "any"
BYTES: Final = 'ReturnType<Uint8Array["slice"]>'
"""`Uint8Array<ArrayBuffer>`, which `Blob` asks for, in a form that TypeScript before 5.7 reads."""

_NAME = re.compile(r"[A-Za-z_$][A-Za-z0-9_$]*")
_SIMPLE = re.compile(r"\w+(\[\])*")
_LONGEST_INLINE = 60


class Member(NamedTuple):
    """One property of an object type."""

    name: str
    type: str
    optional: bool = False
    doc: str | None = None


def literal(value: str | float | bool | None) -> str:
    return json.dumps(value)


def union(types: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(types))
    return ANY if ANY in distinct else " | ".join(distinct) or "never"


def array(item: str) -> str:
    return f"{item}[]" if _SIMPLE.fullmatch(item) else f"Array<{item}>"


def object_type(members: Iterable[Member], rest: str | None = None, *, block: bool = False) -> str:
    """`rest` is the type of any further property."""
    lines = [_member(member) for member in members]
    if rest:
        lines.append(f"[field: string]: {ANY if lines else rest}")
    if not lines:
        return "{}" if block else "Record<string, never>"
    inline = "; ".join(lines)
    if not block and "\n" not in inline and len(inline) <= _LONGEST_INLINE:
        return f"{{ {inline} }}"
    return "{\n" + "".join(f"{indented(line)};\n" for line in lines) + "}"


def indented(text: str) -> str:
    return "\n".join(line and f"  {line}" for line in text.split("\n"))


def _member(member: Member) -> str:
    name = member.name if _NAME.fullmatch(member.name) else literal(member.name)
    text = f"{name}{'?' if member.optional else ''}: {member.type}"
    if not member.doc:
        return text
    summary = " ".join(member.doc.partition("\n\n")[0].split()).replace("*/", "*\\/")
    return f"/** {summary} */\n{text}"
