"""The oldest format that can hold some rules.

A gateway refuses a store in a format that it does not know. So whatever format 1 would overlook or
fail on must be stamped 2, the same goes for 2 and 3, and nothing else should be. The lists here
describe format 1: they never grow.
"""

from collections.abc import Sequence

from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.model.expressions import CHAIN, Call, calls_in, evaluate
from horizon_py.rules.model.plain_text import evaluate_plain
from horizon_py.schema.model import Rules

_IN_TEMPLATES = {
    *(CHAIN, "collection", "horizon", "any", "anyObject", "anyArray", "userId", "user", "claim"),
    *("find", "findAll", "order", "above", "below", "after", "limit", "anyRead", "fetch", "watch"),
    *("store", "insert", "upsert", "update", "replace", "remove", "removeAll", "anyWrite"),
}
_IN_CONDITIONS = {
    *("any", "userId", "user", "claim", "outer", "exists", "and", "or", "not", "ne"),
    *("gt", "gte", "lt", "lte", "oneOf", "contains", "like", "ilike", "missing"),
}
_FUNCTIONS = {
    "where": _IN_CONDITIONS,
    "check": _IN_CONDITIONS,
    "set": {"userId", "user", "claim", "now"},
}
_KEYS = {
    *("template", "validator", "validator_file", "validator_source", "where", "check"),
    *("fields", "hide", "set", "on", "limit", "aggregate", "deny"),
}


def format_of(rules: Rules, compiled: Sequence[Rule]) -> int:
    if rules.transactions or any(map(_presets_a_later_time, compiled)):
        return 3
    is_new = rules.conditions or rules.constraints or not all(map(_fits_format_1, compiled))
    return 2 if is_new else 1


def _presets_a_later_time(rule: Rule) -> bool:
    calls = calls_in(list(rule.presets.values.values()))
    return any(call.name == "now" and call.args for call in calls)


def _fits_format_1(rule: Rule) -> bool:
    spec = rule.spec
    if spec.keys() - _KEYS or type(spec.get("aggregate")) is list or (rule.deny and rule.validator):
        return False
    for key in _FUNCTIONS.keys() & spec.keys():
        if any(call.name not in _FUNCTIONS[key] for call in calls_in(evaluate_plain(spec[key]))):
            return False
    calls = calls_in(evaluate(spec["template"])) if "template" in spec else []
    return not rule.template.ignores_arguments and all(map(_fits_a_template, calls))


def _fits_a_template(call: Call) -> bool:
    return call.name in _IN_TEMPLATES and (call.name != "order" or len(call.args) <= 2)
