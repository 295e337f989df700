"""A function's parameters, and checking a call's arguments against them."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, get_type_hints

import msgspec

from horizon_py.api.values import from_wire
from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.values import Doc

_Kind = inspect.Parameter
_MOST_CAUSE = 300


class Parameter(NamedTuple):
    """One argument that a client may give."""

    type: Any
    required: bool


class Function:
    """A declared function. Raises `TypeError` for a signature that no call could fit."""

    def __init__(self, code: Callable[..., Any], atomic: bool = False) -> None:
        self.code = code
        self.atomic = atomic
        self.name = code.__name__
        self.doc = inspect.getdoc(code)
        given = list(inspect.signature(code).parameters.values())
        if not given or given[0].kind not in (_Kind.POSITIONAL_ONLY, _Kind.POSITIONAL_OR_KEYWORD):
            raise TypeError("its first parameter must be `call`")
        self._first = given[0].name
        hints = _hints(code, without=self._first)
        self.returns: Any = hints.get("return", Any)
        self.parameters: dict[str, Parameter] = {}
        self.rest: Any = None
        """The type of further arguments, if it has `**`."""
        for parameter in given[1:]:
            kind = hints.get(parameter.name, Any)
            if parameter.kind in (_Kind.POSITIONAL_ONLY, _Kind.VAR_POSITIONAL):
                raise TypeError(f"arguments come by name, so `{parameter}` can get none")
            _check_type(parameter.name, kind)
            if parameter.kind is _Kind.VAR_KEYWORD:
                self.rest = kind
            else:
                self.parameters[parameter.name] = Parameter(kind, parameter.default is _Kind.empty)

    def bind(self, args: Doc) -> dict[str, Any]:
        """The arguments as their annotated types. Raises `bad_request`, naming the one at fault."""
        bound = {}
        for name, value in args.items():
            kind = self.parameters[name].type if name in self.parameters else self.rest
            if kind is None or name == self._first:
                raise self._mismatch(name, "is not one that it takes")
            try:
                bound[name] = msgspec.convert(from_wire(value), kind)
            except msgspec.ValidationError as error:
                raise self._mismatch(name, f"is wrong: {str(error)[:_MOST_CAUSE]}") from None
        for name, parameter in self.parameters.items():
            if parameter.required and name not in bound:
                raise self._mismatch(name, "is required")
        return bound

    def _mismatch(self, name: str, problem: str) -> HorizonError:
        message = f"The argument {quote(name)} of {self.name} {problem}."
        return HorizonError(Code.BAD_REQUEST, message)


def _hints(code: Callable[..., Any], *, without: str) -> dict[str, Any]:
    """`call` is left out, since its type is often imported only for a type checker."""

    def holder() -> None: ...

    holder.__annotations__ = {
        k: v for k, v in inspect.get_annotations(code).items() if k != without
    }
    try:
        scope = getattr(inspect.unwrap(code), "__globals__", {})
        return get_type_hints(holder, scope, include_extras=True)
    except (NameError, SyntaxError, AttributeError) as error:
        raise TypeError(f"an annotation cannot be read: {error}") from None


def _check_type(name: str, kind: Any) -> None:
    try:
        # A schema can be made of exactly the types that JSON can be converted to.
        msgspec.json.schema(kind)
    except (TypeError, NameError) as error:
        cause = str(error).partition(" - ")[0]
        raise TypeError(f"no JSON value can be checked against `{name}`'s type: {cause}") from None
