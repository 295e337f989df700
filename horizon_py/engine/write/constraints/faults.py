"""The words for what breaks a constraint, the same in writes, in applies and in imports."""

from collections.abc import Sequence

from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.indexes import Index
from horizon_py.query.values import Json, Path
from horizon_py.rules.model.constraints import Reference


def field_names(fields: Sequence[Path]) -> str:
    return " and ".join(quote(".".join(path)) for path in fields)


def not_comparable(fields: Index) -> str:
    return f"{field_names(fields)} must be unique, and so cannot hold an object or a nested null"


def no_array(reference: Reference) -> str:
    return f"{field_names([reference.path])} must be an array of ids in {quote(reference.to)}"


def no_target(reference: Reference, id: Json) -> str:
    field, verb = field_names([reference.path]), "holds" if reference.each else "is"
    return f"{field} {verb} {quote(id)}, which is no id in {reference.to}"


def misshapen(collection: str, fault: str) -> HorizonError:
    message = f"The document does not fit the shape of {quote(collection)}: {fault}."
    return HorizonError(Code.BAD_DOCUMENT, message)


def not_unique(collection: str, fields: Index) -> HorizonError:
    message = f"Another document in {quote(collection)} has the same {field_names(fields)}."
    return HorizonError(Code.NOT_UNIQUE, message)


def bad_reference(reference: Reference) -> HorizonError:
    if reference.each:
        message = f"{no_array(reference)}, and one of its items is the id of no document there."
        return HorizonError(Code.BAD_REFERENCE, message)
    return HorizonError(
        Code.BAD_REFERENCE,
        f"{field_names([reference.path])} must be the id of a document in {quote(reference.to)}, "
        "and there is none with that id.",
    )


def still_referenced(child: str, reference: Reference, *, directly: bool) -> HorizonError:
    return HorizonError(
        Code.STILL_REFERENCED,
        f"The document cannot be removed: {field_names([reference.path])} of a document in "
        f"{quote(child)} still refers to {'it' if directly else 'one that would go with it'}.",
    )
