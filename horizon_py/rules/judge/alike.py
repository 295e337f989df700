"""Which values of a clause the templates tell apart, so that one verdict can serve many reads."""

from collections.abc import Iterable

from horizon_py.query.keys import token_of
from horizon_py.query.values import Path
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.model.patterns import (
    Anything,
    Fields,
    Items,
    Literal,
    OwnValue,
    Pattern,
    options_of,
)
from horizon_py.rules.model.principal import Principal


class _Unlisted(Exception):
    """A pattern tells apart more values than can be listed."""


def singled_out(
    ruleset: Ruleset, principal: Principal, collection: str, paths: Iterable[Path]
) -> frozenset[bytes] | None:
    """The tokens of the values that some template names for one of these fields, or None.

    Two reads that differ only in what their one clause has for these fields get the same access,
    unless one of those values is among the tokens. With None, any difference may matter.
    """
    clauses: list[Pattern] = []
    for rule in ruleset.applying(principal, collection, writing=False).allows:
        steps = rule.template.read.steps if rule.template.read else {}
        for name in steps.keys() & {"find", "find_all"}:
            step = steps[name]
            clauses += step.items if isinstance(step, Items) else (step,)
    try:
        return frozenset(t for path in paths for c in clauses for t in _named(c, path, principal))
    except _Unlisted:
        return None


def _named(pattern: Pattern, path: Path, principal: Principal) -> Iterable[bytes]:
    for option in options_of(pattern):
        if path and isinstance(option, Fields):
            yield from _named(option.fields.get(path[0], Anything()), path[1:], principal)
        elif not path and isinstance(option, Literal | OwnValue):
            yield token_of(option.pinned(principal))
        elif not isinstance(option, Anything):
            raise _Unlisted
