"""Which rules cover a read, and the access that they add up to."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

from horizon_py.errors import quote
from horizon_py.query.keys import key_of
from horizon_py.query.requests import Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import ID, VERSION, Path
from horizon_py.rules.compile.filter_syntax import compile_filter, filter_fields
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.compile.ruleset import Check, Ruleset
from horizon_py.rules.judge.access import Grant, ReadAccess, Screening
from horizon_py.rules.judge.access import Refusal as Refusal
from horizon_py.rules.judge.access import failed_check as failed_check
from horizon_py.rules.model.binding import bind_user
from horizon_py.rules.model.masks import ALL, NONE, Mask, complement, intersection, only, union
from horizon_py.rules.model.principal import Principal
from horizon_py.rules.model.templates import Difference

_VERSION = only([(VERSION,)])


def authorize_read(ruleset: Ruleset, principal: Principal, read: Read) -> ReadAccess:
    """Raises `Refusal` unless some rule covers the read and no rule denies all of it.

    Raises `HorizonError` for a malformed filter.
    """
    wanted = True if read.filter is None else compile_filter(read.filter)
    allows, denies = ruleset.applying(principal, read.collection, writing=False)
    hidden = denied_fields(denies, principal) if denies else NONE
    for rule in denies:
        if "where" not in rule.spec and rule.fields == ALL and not rule.validator:
            raise Refusal(f"{rule.label} denies it")
    covering = [rule for rule in allows if not read_difference(rule, read, principal, hidden)]
    if not covering:
        raise Refusal
    aggregating = read.aggregate is not None
    if len(covering) > 1 and not aggregating:
        # Such a rule is there for its aggregates. Another rule's limit must not open its rows.
        covering = [rule for rule in covering if rule.limit != 0] or covering
    rules = (*covering, *denies)
    checks = ruleset.checks_for(principal)
    validated = bool(checks) or any(rule.validator for rule in rules)
    quiet = validated and (read.filter is not None or Selection.of(read).tests_beyond_index)
    early = quiet or aggregating
    user = principal if early and checks else None
    for rule in rules:
        if rule.where is not True or (rule.validator and (early or rule.deny)):
            user = principal
    access = _access(rules, user, checks, read.pluck, read.limit, aggregating, quiet)
    return access if wanted is True else replace(access, wanted=wanted)


def denied_fields(denies: Iterable[Rule], principal: Principal) -> Mask:
    """The fields that are denied for reading, on some rows at least."""
    hidden = NONE
    for rule in denies:
        if rule.fields != ALL and bind_user(rule.where, principal, allowing=False) is not False:
            hidden = union(hidden, rule.fields)
    return hidden


@lru_cache(maxsize=1024)
def _access(
    rules: tuple[Rule, ...],
    principal: Principal | None,
    checks: tuple[Check, ...],
    pluck: tuple[Path, ...] | None,
    limit: int | None,
    aggregating: bool,
    quiet: bool,
) -> ReadAccess:
    """Rules and principals never change. `principal` is None where it makes no difference."""
    grants: list[Grant] = []
    denials: list[Grant] = []
    for rule in rules:
        where = rule.where
        if principal is not None and where is not True:
            where = bind_user(where, principal, allowing=not rule.deny)
        if not (rule.deny and where is False):
            (denials if rule.deny else grants).append(Grant(where, rule.fields, rule.validator))
    limits = [rule.limit for rule in rules if rule.limit is not None]
    if len(limits) == len(grants) and not aggregating:
        limit = max(limits) if limit is None else min(limit, max(limits))
    screening = None
    every = (quiet or aggregating) and bool(checks or any(grant.validator for grant in grants))
    if principal is not None and (every or any(denial.validator for denial in denials)):
        owner = key_of(principal.id)
        screening = Screening(principal.context, owner, checks if every else (), every, quiet)
    plucked = only(pluck) if pluck else ALL
    late = () if every else checks
    return ReadAccess(tuple(grants), tuple(denials), late, plucked, limit, True, screening)


def read_difference(
    rule: Rule, read: Read, principal: Principal, denied: Mask = NONE
) -> Difference | None:
    """Why an allow rule for this collection does not cover the read, or None if it does."""
    if (template := rule.template.read) is None:
        return Difference(0, "covers only writes")
    if found := template.difference(read, principal):
        return found
    if read.aggregate and read.aggregate.function not in rule.aggregate:
        if not rule.aggregate:
            return Difference(20, "does not have aggregate = true")
        return Difference(20, f"does not list {quote(read.aggregate.function)} in `aggregate`")
    own_filter = template.exact and "filter" in template.steps
    if rule.limit == 0 and rule.fields.rest:
        # Counting under one test after another would spell out the rows that it withholds.
        if read.filter is not None and not own_filter:
            return Difference(20, "gives no rows, so it covers a filter only on listed `fields`")
        if read.aggregate and _tests_a_row(read, rule):
            return Difference(20, "gives no rows, so it covers the id only beside listed `fields`")
    if denied is NONE and rule.fields == ALL:
        return None
    # A partial row's version would betray changes to its hidden fields.
    visible = intersection(rule.fields, complement(union(denied, _VERSION)))
    named = only(rule.named_fields)
    unnamed = {path for path in read.fields() if not named.holds(path)}
    if read.filter is not None:
        # A template may name a filter on a hidden field, but nothing may be added to that.
        exempt = named if own_filter else NONE
        unnamed |= {path for path in filter_fields(read.filter) if not exempt.holds(path)}
    for path in sorted(unnamed):
        if not visible.holds(path):
            return Difference(20, f"hides {quote('.'.join(path), 60)}, which the query uses")
    return None


def _tests_a_row(read: Read, rule: Rule) -> bool:
    """Whether it picks rows by the id and by other fields, in a way that the template does not.

    That works as a filter does: `findAll({id: 1, pin: 4711})` needs no index. The fields need not
    share a clause, since `findAll({id: 1}, {pin: 4711})` counts one row fewer if they match.
    """
    picked_by = {path for clause in read.clauses for path in clause}.union(read.order)
    return ID in picked_by and len(picked_by) > 1 and not picked_by <= rule.named_fields
