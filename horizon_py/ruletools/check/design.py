"""A schema as the warnings see it: who a rule is for, and what it lets them write."""

from collections.abc import Collection, Mapping, Sequence
from typing import Final

from horizon_py.query.indexes import Index
from horizon_py.query.values import ID, Path
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.model.conditions import Caller, Condition, fields_read, nodes, operands
from horizon_py.rules.model.constraints import Constraints
from horizon_py.rules.model.masks import ALL
from horizon_py.rules.model.patterns import Pattern, options_of
from horizon_py.rules.model.principal import ADMIN, DEFAULT, VISITORS, Attribute
from horizon_py.rules.model.validator import Validator
from horizon_py.ruletools.check.validator_uses import fields_used
from horizon_py.ruletools.pattern_parts import at_path, is_free
from horizon_py.ruletools.shadowing import binds
from horizon_py.schema.model import Rules
from horizon_py.schema.stored import from_stored
from horizon_py.store.base import Metadata

ANYBODY: Final = (DEFAULT, "authenticated", VISITORS)
CONTEXT, BEFORE, AFTER = range(3)
"""The arguments of a write's validator."""

_CHECKED_DOCUMENT = 1
_ONLY_PULL: frozenset[str] | None = frozenset(["pull"])


class Design:
    """The rules, with the indexes and constraints that they rest on."""

    def __init__(
        self,
        rules: Sequence[Rule],
        ruleset: Ruleset,
        indexes: Mapping[str, Collection[Index]],
        source: Rules,
    ) -> None:
        self.rules = rules
        self.conditions = source.conditions
        """The text of each named condition."""
        self.has_transactions = bool(source.transactions) or any(
            own.unique or own.references for own in ruleset.constraints.values()
        )
        self.allows = [r for r in rules if not r.deny and r.group not in ruleset.shut_out]
        self.indexes = indexes
        self.shut_out = ruleset.shut_out
        self.horizon_dialect = ruleset.horizon_dialect
        self._constraints = ruleset.constraints
        # A check that never looks at the user cannot tell whose a document is.
        checks = [check.validator for check in ruleset.checks]
        self._checks = [check for check in checks if fields_used(check, CONTEXT) != set()]

    @classmethod
    def of_store(cls, metadata: Metadata, ruleset: Ruleset) -> "Design":
        """`ruleset` is the metadata's rules, compiled."""
        indexes = {
            name: built | metadata.building.get(name, frozenset())
            for name, built in metadata.collections.items()
        }
        return cls(ruleset.rules, ruleset, indexes, from_stored(metadata.rules))

    def constraints(self, collection: str | None) -> Constraints:
        return self._constraints.get(collection or "", Constraints())

    def rules_on(self, collection: str | None) -> list[Rule]:
        """The allow rules for the reads and writes of a collection, apart from the admins'."""
        return [
            rule
            for rule in self.allows
            if rule.group != ADMIN
            and not rule.template.only_calls
            and rule.template.collection in (None, collection)
        ]

    def reaches(self, other: Rule, rule: Rule) -> bool:
        """Whether `other` is for all of `rule`'s users. Those in a role are signed in too."""
        signed_in = other.group == "authenticated" and rule.group not in ANYBODY
        spans = other.template.collection in (None, rule.template.collection)
        return (signed_in and spans) or binds(other, rule, horizon_dialect=self.horizon_dialect)

    def denials(self, rule: Rule, *, writing: bool) -> list[Rule]:
        return [
            deny
            for deny in self.rules
            if deny.deny
            and (deny.template.write if writing else deny.template.read)
            and self.reaches(deny, rule)
        ]

    def uses(self, rule: Rule, position: int) -> list[set[str] | None]:
        """What each validator that judges the rule's writes reads of that argument."""
        guards: list[tuple[Validator, int]] = [
            (check, min(position, _CHECKED_DOCUMENT)) for check in self._checks
        ]
        judges = (rule, *self.denials(rule, writing=True))
        guards += [(each.validator, position) for each in judges if each.validator]
        return [fields_used(*guard) for guard in guards]

    def examines(self, rule: Rule, position: int, path: Path = ()) -> bool:
        """Whether a validator may look at that argument or, with `path`, at that field of it."""
        return any(
            used is None or (path[0] in used if path else bool(used))
            for used in self.uses(rule, position)
        )

    def is_for_a_role(self, rule: Rule) -> bool:
        """Whether it singles out users, such as moderators, who may write others' documents."""
        return rule.group not in ANYBODY or self.picks_users(rule)

    def picks_users(self, rule: Rule) -> bool:
        """Whether a validator may refuse some members of the rule's group altogether."""
        # The user's id, in a validator that looks at the new document, is a test of its owner.
        harmless = {"id"} if self.examines(rule, AFTER) else set()
        return any(used is None or used - harmless for used in self.uses(rule, CONTEXT))

    def choices(self, rule: Rule, path: Path, effect: str) -> list[Pattern]:
        """What a write with this effect may put there, as far as anything but `check` tells.

        Nothing, if a validator or a deny rule may be keeping the field safe.
        """
        if (
            effect not in rule.effects
            or rule.on == _ONLY_PULL
            or (path == ID and effect != "create")
        ):
            return []
        if not rule.fields.touches(path) or rule.presets.mask.touches(path):
            return []
        if self.examines(rule, AFTER, path) or self.protects(rule, path, effect):
            return []
        shape = self.constraints(rule.template.collection).shape
        if shape and path != ID and not at_path(shape, path):
            return []
        return [choice for document in documents(rule) for choice in at_path(document, path)]

    def chooses(self, rule: Rule, path: Path, effect: str) -> bool:
        """Whether the writer may put any value there."""
        return any(map(is_free, self.choices(rule, path, effect)))

    def protects(self, rule: Rule, path: Path, effect: str) -> bool:
        """Whether a deny rule may stop the rule's users from writing the field."""
        for deny in self.denials(rule, writing=True):
            if deny.validator or effect not in deny.effects or not deny.fields.touches(path):
                continue
            general = deny.where is True or deny.fields != ALL or tests_field(deny.check, path)
            if general or is_personal(deny.where):
                return True
        return False


def verbs(rule: Rule) -> frozenset[str]:
    return rule.template.write.verbs if rule.template.write else frozenset()


def documents(rule: Rule) -> list[Pattern]:
    """The shapes of the documents that its template covers."""
    return options_of(rule.template.write.document) if rule.template.write else []


def share_users(one: Rule, other: Rule) -> bool:
    """Whether somebody can be in the groups of both."""
    groups = {one.group, other.group} - {DEFAULT}
    return VISITORS not in groups or len(groups) == 1


def is_personal(condition: Condition) -> bool:
    """Whether it depends on who asks."""
    if any(isinstance(node, Caller) for node in nodes(condition, nested=True)):
        return True
    return any(isinstance(operand, Attribute) for operand in operands(condition, nested=True))


def overlap(one: Path, other: Path) -> bool:
    """Whether either field is, or lies within, the other."""
    return one[: len(other)] == other[: len(one)]


def tests_field(condition: Condition, path: Path) -> bool:
    return any(overlap(read, path) for read in fields_read(condition))
