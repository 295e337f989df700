"""The types of a function's arguments and result, from its annotations."""

from enum import Enum
from typing import Any

from msgspec import inspect

from horizon_py.functions.signatures import Function
from horizon_py.ruletools.types.typescript import (
    ANY,
    BYTES,
    Member,
    array,
    literal,
    object_type,
    union,
)

_Record = (
    inspect.StructType | inspect.DataclassType | inspect.TypedDictType | inspect.NamedTupleType
)
_PLAIN: dict[str, tuple[type[inspect.Type], ...]] = {
    "null": (inspect.NoneType,),
    "boolean": (inspect.BoolType,),
    "number": (inspect.IntType, inspect.FloatType),
    "Date": (inspect.DateTimeType,),
    "string": (
        *(inspect.StrType, inspect.UUIDType, inspect.DecimalType),
        *(inspect.DateType, inspect.TimeType, inspect.TimeDeltaType),
    ),
}


class Signatures:
    """Classes are written out where they are used. One that holds itself gets an alias."""

    def __init__(self) -> None:
        self.aliases: dict[str, str] = {}
        self._names: dict[tuple[Any, bool], str] = {}
        self._open: list[tuple[Any, bool]] = []

    def of(self, function: Function) -> Member:
        parameters = [
            Member(name, self._annotation(parameter.type, sent=True), not parameter.required)
            for name, parameter in function.parameters.items()
        ]
        rest = function.rest and self._annotation(function.rest, sent=True)
        parts = [
            Member("args", object_type(parameters, rest)),
            Member("result", self._annotation(function.returns, sent=False)),
        ]
        return Member(function.name, object_type(parts), doc=function.doc)

    def _annotation(self, annotation: Any, *, sent: bool) -> str:
        try:
            return self._type(inspect.type_info(annotation), sent)
        except (TypeError, NameError):  # A result is not checked, so it may be of any type.
            return ANY

    def _type(self, info: inspect.Type, sent: bool) -> str:
        """`sent` is for arguments, where a field with a default may be left out."""
        match info:
            case inspect.Metadata():
                return self._type(info.type, sent)
            case inspect.UnionType():
                return union(self._type(each, sent) for each in info.types)
            case inspect.LiteralType():
                return union(map(literal, info.values))
            case inspect.EnumType():
                choices: list[Enum] = list(info.cls)
                return union(literal(choice.value) for choice in choices)
            case inspect.CollectionType():
                return array(self._type(info.item_type, sent))
            case inspect.TupleType():
                return f"[{', '.join(self._type(item, sent) for item in info.item_types)}]"
            case inspect.DictType():
                return object_type([], self._type(info.value_type, sent))
            case inspect.BytesType() | inspect.ByteArrayType() | inspect.MemoryViewType():
                return "Uint8Array" if sent else BYTES
        if isinstance(info, _Record):
            return self._record(info, sent)
        return next((name for name, kinds in _PLAIN.items() if isinstance(info, kinds)), ANY)

    def _record(self, info: _Record, sent: bool) -> str:
        key = (info.cls, sent)
        if key in self._open or key in self._names:
            name = getattr(info.cls, "__name__", "Value")
            return self._names.setdefault(key, f"{name}_{len(self._names) + 1}")
        self._open.append(key)
        try:
            text = self._fields(info, sent)
        finally:
            self._open.pop()
        if key not in self._names:
            return text
        self.aliases[self._names[key]] = text
        return self._names[key]

    def _fields(self, info: _Record, sent: bool) -> str:
        struct = info if isinstance(info, inspect.StructType) else None
        config = getattr(info.cls, "__struct_config__", None)
        lacking = (
            sent or isinstance(info, inspect.TypedDictType) or (config and config.omit_defaults)
        )
        members = [
            Member(f.encode_name, self._type(f.type, sent), bool(lacking and not f.required))
            for f in info.fields
        ]
        if struct and struct.tag_field:
            members.insert(0, Member(struct.tag_field, literal(struct.tag)))
        if isinstance(info, inspect.NamedTupleType) or (struct and struct.array_like):
            return f"[{', '.join(f'({m.type})?' if m.optional else m.type for m in members)}]"
        return object_type(members)
