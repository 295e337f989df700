"""What one principal may see of one read, row by row."""

from collections.abc import Callable, Container, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from horizon_py.errors import Code, HorizonError, not_permitted, quote
from horizon_py.query.plans import Slice
from horizon_py.query.values import Doc
from horizon_py.rules.compile.ruleset import Check
from horizon_py.rules.model.conditions import (
    Condition,
    Known,
    all_of,
    any_of,
    fields_read,
    holds,
    is_steady,
    negate,
)
from horizon_py.rules.model.masks import ALL, Mask, complement, intersection, union
from horizon_py.rules.model.narrowing import exact_slices, slices
from horizon_py.rules.model.validator import Validator


class Refusal(Exception):
    """The rules say no. `reason` is for the log; `error` is all that the client learns."""

    def __init__(self, reason: str | None = None, error: HorizonError | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        """None where no template covers the request: finding the nearest one is left for later."""
        self.error = error or not_permitted()


def failed_check(check: Check) -> Refusal:
    text = f"The check {quote(check.name)} failed."
    return Refusal(text, HorizonError(Code.NOT_PERMITTED, f"{not_permitted().message} {text}"))


class Grant(NamedTuple):
    """What one rule gives or, as a denial, takes away."""

    where: Condition
    fields: Mask
    validator: Validator | None


class RowAccess(NamedTuple):
    """What may be seen of one row that passed the filter, depending on what validators say."""

    certain: Mask | None
    """The fields that rules without a validator give. None if there is no such rule."""
    guarded: tuple[tuple[Validator, Mask], ...] = ()
    vetoes: tuple[tuple[Validator, Mask], ...] = ()
    """The fields that each deny rule takes away, unless its validator lets the row pass."""

    def fields(self, passed: Container[Validator]) -> Mask:
        """Raises `Refusal` if no rule admits the row."""
        mask = self.certain
        for validator, more in self.guarded:
            if validator in passed:
                mask = more if mask is None else union(mask, more)
        if mask is None or self.vetoes:
            labels = ", ".join(validator.label for validator, _ in self.vetoes or self.guarded)
            raise Refusal(f"the validator of {labels} refused a document")
        return mask

    def widest(self) -> Mask:
        return self.fields([validator for validator, _ in self.guarded])

    def without(self, denied: Mask) -> "RowAccess":
        rest = complement(denied)
        guarded = tuple((validator, intersection(mask, rest)) for validator, mask in self.guarded)
        return RowAccess(self.certain and intersection(self.certain, rest), guarded)


class Screening(NamedTuple):
    """For whom validators judge rows as those are found, rather than as they are sent.

    That is needed where a verdict decides which rows there are: before a limit, or in a tally.
    """

    context: bytes
    owner: Hashable
    checks: tuple[Check, ...]
    all_validators: bool
    """Otherwise only those of deny rules."""
    quiet: bool
    """A refused row is left out. Failing the read would let a filter probe that row's content."""


@dataclass(frozen=True)
class ReadAccess:
    """Holds the user's values but not the user: those with equal access can share a view."""

    grants: tuple[Grant, ...]
    denials: tuple[Grant, ...]
    checks: tuple[Check, ...]
    """Those that are run as rows are sent."""
    pluck: Mask
    limit: int | None
    wanted: Condition = True
    """The read's own filter."""
    screening: Screening | None = None

    @cached_property
    def denied_rows(self) -> Condition:
        return any_of([d.where for d in self.denials if d.fields == ALL and not d.validator])

    @cached_property
    def condition(self) -> Condition:
        """The whole filter: rows for which it does not hold are left out."""
        allowed = any_of([grant.where for grant in self.grants])
        return all_of([self.wanted, allowed, negate(self.denied_rows)])

    @cached_property
    def runs_validators(self) -> bool:
        """Whether rows are judged as they are sent."""
        if self.screening and self.screening.all_validators:
            return False
        return bool(self.checks) or any(grant.validator for grant in self.grants)

    @cached_property
    def steady(self) -> bool:
        """Whether each row alone decides its access, without related documents or the clock."""
        return all(map(is_steady, self.conditions()))

    @cached_property
    def fields_depend_on_validators(self) -> bool:
        return self.runs_validators and len({grant.fields for grant in self.grants}) > 1

    @cached_property
    def steady_slices(self) -> list[Slice]:
        """For a `steady` access: where its rows are. Reads that share the access share these."""
        return slices(self.condition)

    @cached_property
    def exact_slices(self) -> list[Slice] | None:
        return exact_slices(self.condition)

    @cached_property
    def tested_fields(self) -> set[str]:
        """The top-level fields that its conditions look at."""
        return {path[0] for each in self.conditions() for path in fields_read(each)}

    def conditions(self) -> list[Condition]:
        return [self.wanted, *(rule.where for rule in (*self.grants, *self.denials))]

    def rewritten(self, rewrite: Callable[[Condition], Condition]) -> "ReadAccess":
        """With other conditions, and without the rules that then make no difference."""
        grants, denials = (
            tuple(r._replace(where=w) for r in rules if (w := rewrite(r.where)) is not False)
            for rules in (self.grants, self.denials)
        )
        if (everything := Grant(True, ALL, None)) in grants:
            grants = (everything,)
        return replace(self, grants=grants, denials=denials, wanted=rewrite(self.wanted))

    @cached_property
    def for_every_row(self) -> RowAccess | None:
        """The access to each row that passes the filter, if it is the same for all of them."""
        if any(denial.where is not True for denial in self._partial_denials):
            return None
        alike = len({grant[1:] for grant in self.grants}) == 1
        if not alike and any(grant.where is not True for grant in self.grants):
            return None
        return self._combine(self.grants[:1] if alike else self.grants, self._partial_denials)

    @cached_property
    def unfiltered(self) -> RowAccess | None:
        """The access to every row of the collection, if no condition comes into it."""
        return self.for_every_row if self.condition is True else None

    def for_row(self, doc: Doc, known: Known) -> RowAccess | None:
        """None if the filter leaves the row out."""
        if self.for_every_row is not None:
            return self.for_every_row if holds(self.condition, doc, known) else None
        if not holds(self.wanted, doc, known):
            return None
        grants = tuple(grant for grant in self.grants if holds(grant.where, doc, known))
        if not grants or holds(self.denied_rows, doc, known):
            return None
        denials = tuple(d for d in self._partial_denials if holds(d.where, doc, known))
        return self._combine(grants, denials)

    @cached_property
    def _partial_denials(self) -> tuple[Grant, ...]:
        return tuple(d for d in self.denials if d.fields != ALL or d.validator)

    def _combine(self, grants: tuple[Grant, ...], denials: tuple[Grant, ...]) -> RowAccess:
        sendable = self.pluck
        for denial in denials:
            if not denial.validator:
                sendable = intersection(sendable, complement(denial.fields))
        certain = None
        guarded = []
        for grant in grants:
            mask = intersection(grant.fields, sendable)
            if grant.validator:
                guarded.append((grant.validator, mask))
            else:
                certain = mask if certain is None else union(certain, mask)
        if certain is not None:
            guarded = [entry for entry in guarded if union(certain, entry[1]) != certain]
        vetoes = tuple((d.validator, d.fields) for d in denials if d.validator)
        return RowAccess(certain, tuple(guarded), vetoes)
