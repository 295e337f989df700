"""Whether the rules let one principal write one document."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from horizon_py.errors import Code, HorizonError, not_permitted, quote
from horizon_py.query.values import Doc, Path, lookup
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.judge.effects import Edit, Given, edits, named_fields
from horizon_py.rules.judge.readable import Readable
from horizon_py.rules.judge.reads import Refusal
from horizon_py.rules.model.binding import bind_old, bind_user, holds, uses_old
from horizon_py.rules.model.conditions import Condition, Known
from horizon_py.rules.model.masks import ALL
from horizon_py.rules.model.principal import Principal
from horizon_py.rules.model.templates import Difference
from horizon_py.rules.model.validator import Validator


class Proposal(NamedTuple):
    """One document's write, before any rule has added its presets."""

    sent: Doc
    """The document of the request, without its version."""
    before: Doc | None
    after: Doc | None
    now: Doc

    @property
    def effect(self) -> str:
        return "create" if self.before is None else "delete" if self.after is None else "update"


class Permit(NamedTuple):
    """A rule that allows a write, if the validators agree, and the document that it would store."""

    rule: Rule
    after: Doc | None
    denies: tuple[Rule, ...] = ()
    """The deny rules that apply unless their validator lets it pass."""
    objectors: tuple[Rule, ...] = ()
    """The other covering rules, whose conditions refuse the write."""

    @property
    def validators(self) -> list[tuple[Rule, Validator]]:
        """Each must give "1", for the same arguments: the rule's own, then the deny rules'."""
        return [(rule, rule.validator) for rule in (self.rule, *self.denies) if rule.validator]


def refusal_by(rules: Sequence[Rule], reason: str | None) -> Refusal:
    """With the first `message` of these rules, whose conditions or validators refused.

    A deny rule's comes first, since meeting the others would not help.
    """
    for rule in sorted(rules, key=lambda rule: not rule.deny):
        if rule.message:
            text = f"{not_permitted().message} {rule.message}"
            return Refusal(reason, HorizonError(Code.NOT_PERMITTED, text))
    return Refusal(reason)


def validators_refusal(permit: Permit, said_no: Sequence[Rule]) -> Refusal:
    """For when validators have ended every permit. `permit` is any of those."""
    reasons = (
        f"the validator of {rule.label} {'denies it' if rule.deny else 'said no'}"
        for rule in said_no
    )
    return refusal_by([*said_no, *permit.objectors], "; ".join(dict.fromkeys(reasons)))


class WriteAccess:
    """One principal's rules for one verb on one collection."""

    __slots__ = (
        "_allows",
        "_bound",
        "_denies",
        "_minds_arrays",
        "_readable",
        "checks",
        "has_conditions",
        "principal",
        "ruleset",
    )

    def __init__(self, ruleset: Ruleset, principal: Principal, collection: str, verb: str) -> None:
        self.ruleset = ruleset
        self.principal = principal
        self.checks = ruleset.checks_for(principal)
        self._bound: dict[Rule, tuple[Condition, Condition, bool]] = {}
        allows, self._denies = ruleset.applying(principal, collection, writing=True)
        for rule in self._denies:
            narrowed = rule.fields != ALL or rule.on is not None or rule.validator
            if rule.where is rule.check is True and not narrowed:
                raise refusal_by([rule], f"{rule.label} denies it")
        self._allows = [r for r in allows if r.template.write and verb in r.template.write.verbs]
        if not self._allows:
            raise Refusal
        self._readable = Readable(ruleset, principal, collection)
        self._minds_arrays = any(_array_effects(rule) for rule in (*self._allows, *self._denies))
        self.has_conditions = bool(
            self._minds_arrays
            or self._readable.split_fields
            or any(not rule.where is rule.check is True for rule in (*self._allows, *self._denies))
        )
        """Whether `permits` may evaluate one, which can take long or need related documents."""

    def looks_at_documents(self, rules: list[Rule]) -> bool:
        """Whether a condition or a validator may have a say in a write that these rules cover."""
        is_plain = all(rule.where is rule.check is True and not rule.validator for rule in rules)
        return bool(self._denies or self.checks) or not is_plain

    def covering(self, sent: Doc) -> list[Rule]:
        return [
            rule
            for rule in self._allows
            if rule.template.write and not rule.template.write.difference(sent, self.principal)
        ]

    def permits(self, rules: list[Rule], write: Proposal, known: Known) -> list[Permit] | Refusal:
        """Those of the covering `rules` that allow the write in all but their validator.

        Those without a validator come first.
        """
        blind = self._blind(write, known)
        for given in blind:
            if given.path in self._readable.split_fields and given.compares_parts():
                # Whether the item went would tell what its hidden fields hold.
                return Refusal(f"the user cannot read all of the items of {_name(given.path)}")
        permits = []
        problems = []
        objectors = []
        for rule in rules:
            after = write.after
            if after is not None and rule.presets.values:
                after = rule.presets.apply(after, self.principal, write.now)
                if after is None:
                    problems.append(f"{rule.label} presets a value that the user lacks")
                    continue
            shaped = rule.presets.values or rule.on is not None or rule.fields != ALL
            if shaped and (problem := _shape_objection(rule, write, after, blind)):
                problems.append(f"{rule.label} {problem}")
            elif problem := self._objection(rule, write, after, known):
                problems.append(f"{rule.label} {problem}")
                objectors.append(rule)
            elif not self._denies:
                permits.append(Permit(rule, after))
            else:
                hits = tuple(d for d in self._denies if self._hits(d, write, after, blind, known))
                if certain := [deny for deny in hits if deny.validator is None]:
                    problems.append(f"{certain[0].label} denies it")
                    objectors += certain
                else:
                    permits.append(Permit(rule, after, hits))
        if not permits:
            return refusal_by(objectors, "; ".join(dict.fromkeys(problems)) or None)
        if len(permits) > 1:
            permits.sort(key=lambda permit: permit.rule.validator is not None)
        if objectors:
            return [permit._replace(objectors=tuple(objectors)) for permit in permits]
        return permits

    def _blind(self, write: Proposal, known: Known) -> list[Given]:
        """What an update gives for fields that its author cannot read, where that can matter."""
        if write.before is None or write.after is None:
            return []
        if not (self._minds_arrays or self._readable.split_fields):
            return []
        named = [Given(path, lookup(write.sent, path)) for path in named_fields(write.sent)]
        if not (self._minds_arrays or any(given.compares_parts() for given in named)):
            return []
        readable = self._readable.fields(write.before, write.sent, known)
        return [given for given in named if not readable.holds(given.path)]

    def _conditions(self, rule: Rule, before: Doc | None) -> tuple[Condition, Condition]:
        """Its `where` and its `check`, with the values of the user and of the stored document."""
        if rule not in self._bound:
            where = bind_user(rule.where, self.principal, allowing=not rule.deny)
            check = where
            if rule.check is not rule.where:
                check = bind_user(rule.check, self.principal, allowing=not rule.deny)
            self._bound[rule] = where, check, uses_old(check)
        where, check, looks_back = self._bound[rule]
        return where, bind_old(check, before, allowing=not rule.deny) if looks_back else check

    def _objection(
        self, rule: Rule, write: Proposal, after: Doc | None, known: Known
    ) -> str | None:
        if rule.where is rule.check is True:
            return None
        where, check = self._conditions(rule, write.before)
        if write.before is not None and not holds(where, write.before, known):
            return "has a `where` that the stored document does not satisfy"
        if after is not None and not holds(check, after, known):
            key = "check" if "check" in rule.spec else "where"
            return f"has a `{key}` that the new document does not satisfy"
        return None

    def _hits(
        self, deny: Rule, write: Proposal, after: Doc | None, blind: list[Given], known: Known
    ) -> bool:
        """Whether a deny rule applies. Either side suffices, so no write can move out of reach."""
        if not _denies_shape(deny, write, after, blind):
            return False
        where, check = self._conditions(deny, write.before)
        return (write.before is not None and holds(where, write.before, known)) or (
            after is not None and holds(check, after, known)
        )


@lru_cache(maxsize=1024)
def authorize_write(
    ruleset: Ruleset, principal: Principal, collection: str, verb: str
) -> WriteAccess:
    """Raises `Refusal` if no document could be allowed. Rulesets and principals never change."""
    return WriteAccess(ruleset, principal, collection, verb)


def write_difference(rule: Rule, verb: str, sent: Doc, principal: Principal) -> Difference | None:
    """Why the template of a rule for this collection does not cover the document, or None."""
    template = rule.template.write
    if template is None:
        return Difference(0, "covers only reads")
    if verb not in template.verbs:
        # Another verb that stores is nearer to a store than a removal is.
        related = "remove" not in (verb, *template.verbs)
        return Difference(int(related), f"covers only {min(template.verbs)}()")
    return template.difference(sent, principal)


def _shape_objection(
    rule: Rule, write: Proposal, after: Doc | None, blind: list[Given]
) -> str | None:
    """What `set`, `on` and the field lists have against a write."""
    named = [] if after is None else list(named_fields(write.sent))
    for path in named:
        if rule.presets.mask.touches(path):
            return f"presets {_name(path)}, which the request names"
    own = [e for e in edits(write.before, after) if not (after and rule.presets.mask.holds(e.path))]
    if rule.on is not None and write.effect not in rule.on:
        effects, allowed = _array_effects(rule), f"allows only: {', '.join(sorted(rule.on))}"
        if not (effects and write.effect == "update" and all(_is_one_of(effects, e) for e in own)):
            return allowed
        for given in blind:
            if not _is_one_of(effects, given):
                name = _name(given.path)
                return f"{allowed}, and only by that operator on {name}, which the user cannot read"
    if after is None and _is_meant_for_deleting(rule):
        return None
    for path in (*named, *(edit.path for edit in own)):
        if not rule.fields.holds(path):
            return f"does not allow writing {_name(path)}"
    return None


def _array_effects(rule: Rule) -> frozenset[str]:
    """Which of `push` and `pull` it tells from other updates."""
    on = rule.on or frozenset()
    return frozenset() if "update" in on else on & {"push", "pull"}


def _is_one_of(effects: frozenset[str], edit: Edit | Given) -> bool:
    return ("push" in effects and edit.only_adds()) or ("pull" in effects and edit.only_removes())


def _is_meant_for_deleting(rule: Rule) -> bool:
    """A removal changes every field, so a rule with a field list allows one only if it says so."""
    template = rule.template.write
    return "delete" in (rule.on or ()) or (template is not None and template.verbs == {"remove"})


def _denies_shape(deny: Rule, write: Proposal, after: Doc | None, blind: list[Given]) -> bool:
    """Whether a write has an effect that the deny rule names, on a field that it names."""
    effect_denied = deny.on is None or write.effect in deny.on
    if effect_denied and deny.fields == ALL:
        return True
    changed = [edit for edit in edits(write.before, after) if deny.fields.touches(edit.path)]
    if effect_denied:
        named = () if after is None else named_fields(write.sent)
        return bool(changed) or any(map(deny.fields.touches, named))
    # Other changes in the same write do not hide a push or a pull.
    on = _array_effects(deny)
    possible: list[Edit | Given] = [*changed, *(g for g in blind if deny.fields.touches(g.path))]
    return write.effect == "update" and any(
        ("push" in on and edit.adds()) or ("pull" in on and edit.removes()) for edit in possible
    )


def _name(path: Path) -> str:
    return quote(".".join(path), 60)
