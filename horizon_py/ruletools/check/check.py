"""Warnings about rules that compile, and yet are probably not what their author meant.

A warning must be worth trusting. Where a rule might be safe in a way that cannot be read off it,
such as by a validator that looks at the right argument, there is none.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

from horizon_py.functions.project import Project
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.model.principal import ADMIN
from horizon_py.ruletools.check import escalation, ownership, read_traps
from horizon_py.ruletools.check.design import Design
from horizon_py.ruletools.check.findings import Finding, SchemaFile, about
from horizon_py.ruletools.check.index_needs import no_index
from horizon_py.ruletools.check.mistakes import find_mistakes
from horizon_py.ruletools.check.no_effect import without_effect
from horizon_py.ruletools.check.reused_ids import reused_id
from horizon_py.ruletools.check.uniqueness import use_unique
from horizon_py.ruletools.shadowing import shadowed
from horizon_py.schema.dialect import dialect_warnings
from horizon_py.schema.references import check_references
from horizon_py.schema.stored import compile_rules, load_rules
from horizon_py.store.base import Metadata

_NO_FUNCTIONS = Project()
_Test = Callable[[Design, Rule], str | None]
_ON_READS: dict[str, _Test] = {
    "no-index": no_index,
    "aggregate-leak": read_traps.aggregate_leak,
    "limit-lifted": read_traps.limit_lifted,
}
_ON_WRITES: dict[str, _Test] = {
    "own-groups": escalation.own_groups,
    "own-attribute": escalation.own_attribute,
    "self-grant": escalation.self_grant,
    "reused-id": reused_id,
    "stored-owner": ownership.stored_owner,
    "new-owner": ownership.new_owner,
    "visitors-write": ownership.visitors_write,
    "erases-hidden": read_traps.erases_hidden,
}


def check_schema(path: Path, project: Project | None = _NO_FUNCTIONS) -> list[Finding]:
    """The warnings, in the file's order. Raises `SetupError` with the errors, if there are any.

    `project` has the functions and hooks, and is None if they are not known.
    """
    file = SchemaFile.read(path)
    schema = file.schema
    check_references(schema, schema.collections)
    ruleset, _ = compile_rules(schema.rules)
    design = Design(schema.compiled, ruleset, schema.collections, schema.rules)
    return file.placed(_findings(design, project))


def check_stored(metadata: Metadata, project: Project | None = None) -> list[Finding]:
    """The warnings for a store's rules. It keeps no comments, so none is waived."""
    ruleset, _ = load_rules(metadata.rules)
    findings = _findings(Design.of_store(metadata, ruleset), project)
    return sorted(dict.fromkeys(findings), key=lambda finding: finding.rule)


def _findings(design: Design, project: Project | None) -> Iterator[Finding]:
    yield from find_mistakes(design, project)
    yield from (about(rule, kind, message) for rule, kind, message in _warnings(design) if message)


def _warnings(design: Design) -> Iterator[tuple[Rule, str, str | None]]:
    yield from ((rule, "dialect", text) for rule, text in dialect_warnings(design.rules))
    for rule in design.rules:
        yield rule, "no-effect", without_effect(rule)
        yield rule, "use-unique", use_unique(design, rule)
    for rule in design.allows:
        tests = _ON_READS if rule.template.read else {}
        if rule.template.write and rule.group != ADMIN:
            tests = tests | _ON_WRITES
        yield from ((rule, kind, test(design, rule)) for kind, test in tests.items())
    for rule, other in shadowed(design.rules, horizon_dialect=design.horizon_dialect):
        if other.deny:
            message = f"it never applies, since {other.label} denies all of it"
        else:
            message = f"{other.label} allows all that it does, so it restricts nothing"
        yield rule, "shadowed", message
