"""The narrowest schema that covers the recorded shapes."""

import textwrap
from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path

from horizon_py.errors import HorizonError, SetupError
from horizon_py.rules.compile.rule import compile_rule
from horizon_py.rules.model.expressions import RuleError
from horizon_py.rules.model.principal import DEFAULT, VISITORS
from horizon_py.ruletools.printing import object_text, toml_text, value_text
from horizon_py.ruletools.shadowing import shadowed
from horizon_py.ruletools.suggest.collection_tables import collection_tables
from horizon_py.ruletools.suggest.entries import SIGNED_IN, Entry
from horizon_py.ruletools.suggest.read_rules import read_entry
from horizon_py.ruletools.suggest.shape_file import (
    MOST_SHAPES,
    Shapes,
    damaged,
    read_shapes,
    shapes_path,
)
from horizon_py.ruletools.suggest.shapes import CallShape
from horizon_py.ruletools.suggest.write_rules import write_entry

_HEADER = (
    "# Suggested by `hz schema suggest`. It allows what the app did in dev mode and nothing else,\n"
    "# so use every feature first. any() accepts any value. A shape binds in dev mode too."
)
_TRANSACTIONS = "# Lets several writes commit together on RethinkDB too.\ntransactions = true"


def suggest(project: Path) -> str:
    """The text of a schema. Raises `SetupError` if nothing usable has been recorded."""
    path = shapes_path(project)
    if not (shapes := read_shapes(path)):
        raise SetupError(
            f"No requests are recorded in {path}. Run `hz serve --dev` and use the app first."
        )
    try:
        parts = [
            _HEADER,
            *_gaps(shapes),
            _TRANSACTIONS,
            *collection_tables(shapes),
            *_rules(shapes),
        ]
    except (HorizonError, RuleError) as error:
        raise damaged(path, error) from None
    return "\n\n".join(parts) + "\n"


def _gaps(shapes: Shapes) -> Iterator[str]:
    if shapes.overflowed:
        yield _review(f"only the first {MOST_SHAPES} shapes were recorded, so rules are missing.")
    for name in sorted({shape.collection for shape in shapes.reads if shape.outline is None}):
        yield _review(
            f"no rule below covers the reads of {name} that use fields whose names look like "
            "data, or very many fields or values. Store such a name as a value instead."
        )


def _rules(shapes: Shapes) -> Iterator[str]:
    reads = [s for s in shapes.reads if s.who != "admin" and s.outline is not None]
    recording = shapes.recording()
    entries = [read_entry(shape, recording) for shape in reads]
    entries += [write_entry(shape, recording) for shape in shapes.writes if shape.who != "admin"]
    entries.sort(key=lambda entry: entry.subject)
    entries += [_call_entry(shape) for shape in shapes.calls if shape.who != "admin"]
    taken: set[str] = set()
    for entry in _distinct(entries):
        stem = f"{entry.action}_{entry.subject}"
        names = chain([stem], (f"{stem}_{number}" for number in count(2)))
        taken.add(name := next(name for name in names if name not in taken))
        key = name if name.isascii() else toml_text(name)
        lines = [*map(_review, entry.reviews), f"[groups.{entry.group}.rules.{key}]"]
        yield "\n".join([*lines, *(f"{key} = {toml_text(v)}" for key, v in entry.spec.items())])


def _call_entry(shape: CallShape) -> Entry:
    """The function's annotations check the arguments, so only the user's id is pinned."""
    arguments = [value_text(shape.name)]
    if shape.own:
        arguments.append(f"anyObject({object_text((n, 'userId()') for n in sorted(shape.own))})")
    spec = {"template": f"call({', '.join(arguments)})"}
    if shape.who == "visitor":
        review = f"open to everyone: this calls {shape.name} without a login."
        return Entry(VISITORS, shape.name, "call", spec, [review])
    return Entry(SIGNED_IN, shape.name, "call", spec)


def _distinct(entries: list[Entry]) -> list[Entry]:
    """What both visitors and users did is for `default`. A rule that adds nothing is left out."""
    by_users = {toml_text(entry.spec): entry for entry in entries if entry.group == SIGNED_IN}
    for entry in entries:
        if entry.group == VISITORS and (twin := by_users.get(toml_text(entry.spec))):
            entry.group = DEFAULT
            entry.reviews += [review for review in twin.reviews if review not in entry.reviews]
    rules = [compile_rule(e.group, "rule", e.spec, horizon_dialect=False)[0] for e in entries]
    needless = {rule for rule, _ in shadowed(rules, horizon_dialect=False)}
    return [entry for entry, rule in zip(entries, rules, strict=True) if rule not in needless]


def _review(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="# REVIEW: ", subsequent_indent="#   ")
