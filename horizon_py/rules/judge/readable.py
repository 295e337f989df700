"""Which fields of a stored document a writer could have read.

A verdict on a write must not turn on the value of any other field, or the write could test guesses
at it. In doubt a field does not count: nothing here runs a validator, or reads a window's rows.
"""

from horizon_py.query.keys import key_of
from horizon_py.query.values import ABSENT, ID, Doc, Path, lookup, same
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.model.binding import bind_user, holds
from horizon_py.rules.model.conditions import Known
from horizon_py.rules.model.masks import NONE, Mask, complement, intersection, union
from horizon_py.rules.model.patterns import Fields, Items, Pattern, options_of, patterns_at
from horizon_py.rules.model.principal import Principal


class Readable:
    """One principal's read rules for one collection, as far as they bear on writes."""

    def __init__(self, ruleset: Ruleset, principal: Principal, collection: str) -> None:
        self._principal = principal
        allows, self._denies = ruleset.applying(principal, collection, writing=False)
        self._allows = [rule for rule in allows if rule.limit != 0 and not rule.validator]
        if ruleset.checks_for(principal):
            self._allows = []
        self.split_fields = [
            path for rule in (*allows, *self._denies) for path in _split(rule.fields)
        ]
        """The fields of which some rule shows one part and hides another."""

    def fields(self, stored: Doc, sent: Doc, known: Known) -> Mask:
        """`sent` is the write's document, whose values the user is sure to know."""
        principal, shown = self._principal, NONE
        for rule in self._allows:
            if self._finds(rule, stored, sent):
                where = bind_user(rule.where, principal, allowing=True)
                shown = union(shown, rule.fields) if holds(where, stored, known) else shown
        for rule in self._denies if shown != NONE else ():
            if holds(bind_user(rule.where, principal, allowing=False), stored, known):
                shown = intersection(shown, complement(rule.fields))
        return shown

    def _finds(self, rule: Rule, stored: Doc, sent: Doc) -> bool:
        """Whether the rule covers a read that is sure to find the document."""
        template = rule.template.read
        if template is None or template.steps.keys() - {"find", "find_all", "order"}:
            return False
        steps = template.steps
        if not (steps or template.exact):
            return True
        if any(key_of(lookup(stored, path)) is None for path in template.named_fields()):
            return False
        if "find" in steps:
            # It gives the first of the rows that match, and only the id says which that is.
            return ID in steps["find"].paths() and self._fits(steps["find"], stored, sent)
        if "find_all" not in steps:
            return rule.limit is None
        listed = steps["find_all"]
        return any(
            (rule.limit is None or ID in clause.paths()) and self._fits(clause, stored, sent)
            for clause in (listed.items if isinstance(listed, Items) else ())
        )

    def _fits(self, clause: Pattern, stored: Doc, sent: Doc) -> bool:
        """Whether the document matches the clause, by values that the user need not guess."""
        return isinstance(clause, Fields) and all(
            self._is_known(clause, path, stored, sent) for path in clause.paths()
        )

    def _is_known(self, clause: Pattern, path: Path, stored: Doc, sent: Doc) -> bool:
        value = lookup(stored, path)
        is_given = same(lookup(sent, path), value)
        return any(
            option.difference(value, self._principal) is None
            and (is_given or option.pinned(self._principal) is not ABSENT)
            for pattern in patterns_at(clause, path)
            for option in options_of(pattern)
        )


def _split(mask: Mask, path: Path = ()) -> list[Path]:
    inner = [found for name, part in mask.listed for found in _split(part, (*path, name))]
    return [path, *inner] if path and mask.listed else inner
