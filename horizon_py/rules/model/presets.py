"""`set`: the fields that a rule fills in on a write."""

from typing import NamedTuple

from horizon_py.errors import HorizonError, quote
from horizon_py.query.documents import clean
from horizon_py.query.merge import is_offset, later
from horizon_py.query.values import ABSENT, VERSION, Doc, Json, Path, is_object, leaves
from horizon_py.rules.model.expressions import Call, RuleError, calls_in, dotted_path
from horizon_py.rules.model.masks import NONE, Mask, only
from horizon_py.rules.model.plain_text import evaluate_plain
from horizon_py.rules.model.principal import Attribute, Principal

_DEEPEST = 64


class Presets(NamedTuple):
    values: dict[Path, Json]
    mask: Mask

    def apply(self, doc: Doc, principal: Principal, now: Doc) -> Doc | None:
        """The document with the presets, or None if the user lacks a storable value for one."""
        for path, preset in self.values.items():
            try:
                doc = _with(doc, path, _resolve(preset, principal, now))
            except (LookupError, HorizonError):
                return None
        return doc


NO_PRESETS = Presets({}, NONE)


def compile_presets(source: str) -> Presets:
    given = evaluate_plain(source)
    if not is_object(given) or not given:
        raise RuleError("`set` is an object, such as {owner: userId(), at: now()}")
    for call in calls_in(given):
        if call.name == "now":
            if not is_offset(call.args):
                raise RuleError("now() takes nothing, or the seconds to add, as in now(600)")
        elif Attribute.of(call) is None:
            raise RuleError("`set` takes plain values, userId(), user(), claim() and now()")
    values = {dotted_path(".".join(path), "`set`"): value for path, value in leaves(given).items()}
    for path in values:
        if path[0] in ("id", VERSION):
            raise RuleError(f"{quote(path[0])} cannot be preset; pin it in the template instead")
    if _has_reserved_name(given):
        raise RuleError("`set` takes no $hz_ operators; for the time, write now()")
    return Presets(values, only(values))


def _has_reserved_name(value: Json) -> bool:
    if type(value) is dict:
        return any(name.startswith("$hz_") or _has_reserved_name(v) for name, v in value.items())
    return type(value) is list and any(map(_has_reserved_name, value))


def _resolve(value: Json, principal: Principal, now: Doc) -> Json:
    if isinstance(value, Call):
        attribute = Attribute.of(value)
        found = (
            later(now, *value.args) if attribute is None else attribute.value_or_visitor(principal)
        )
        if found is ABSENT:
            raise LookupError(attribute)
        # Unlike the other values, a claim has not been through a store or a write's checks.
        return clean(found, _DEEPEST) if value.name == "claim" else found
    if type(value) is list:
        return [_resolve(item, principal, now) for item in value]
    if is_object(value):
        return {name: _resolve(item, principal, now) for name, item in value.items()}
    return value


def _with(holder: Json, path: Path, value: Json) -> Json:
    if not path:
        return value
    fields = holder if is_object(holder) else {}
    return fields | {path[0]: _with(fields.get(path[0]), path[1:], value)}
