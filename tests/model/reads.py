"""What a read returns when no rule is in the way."""

import math
from dataclasses import dataclass
from functools import cmp_to_key

from tests.model.conditions import Scope, fields_tested, holds
from tests.model.syntax import from_wire
from tests.model.values import cut, equal, get, key, kind, leaves, sortable, within


@dataclass
class Answer:
    """`count` of `rows`. Fewer than all where a limit cuts rows that have no stated order.

    A row's included field is an `Answer` too, and `form` says how that one is sent.
    """

    rows: list
    count: int
    ordered: bool = False
    form: str = "array"

    def fits(self, rows, *, ordered=None):
        if len(rows) != self.count or len({key(row["id"]) for row in rows}) != self.count:
            return False
        if self.ordered if ordered is None else ordered:
            return all(map(_fits, self.rows, rows))
        wanted = {key(row["id"]): row for row in self.rows}
        return all(key(row["id"]) in wanted and _fits(wanted[key(row["id"])], row) for row in rows)

    def fits_included(self, value):
        if self.form == "value":
            return equal(self.rows[0]["value"], value)
        if self.form == "row":
            return self.fits([] if value is None else [value])
        return kind(value) == "array" and self.fits(value)


def _fits(wanted, row):
    return wanted.keys() == row.keys() and all(
        value.fits_included(row[name]) if isinstance(value, Answer) else equal(value, row[name])
        for name, value in wanted.items()
    )


def order_paths(options):
    names = options["order"][0] if "order" in options else []
    return [name if isinstance(name, str) else ".".join(name) for name in names]


def lookups(options):
    return [options["find"]] if "find" in options else options.get("find_all", [{}])


def picking_paths(options):
    """The fields that a read finds, orders or bounds by."""
    objects = lookups(options) + [
        options[side][0] for side in ("above", "below") if side in options
    ]
    paths = [path for one in objects for path in leaves(one)]
    return paths + order_paths(options)


def used_paths(options):
    return picking_paths(options) + options.get("aggregate", [])[1:]


def filtered_paths(options):
    return fields_tested(from_wire(options["filter"])) if "filter" in options else []


def order_options(options):
    return dict(*options.get("order", [])[2:])


def tests_beyond_index(options):
    """Whether rows are picked or sorted by fields that no index has served."""
    ranged = options.keys() & {"order", "above", "below"}
    beside_id = any("id" in one and (len(one) > 1 or ranged) for one in lookups(options))
    return beside_id or bool(order_options(options))


def _found(doc, lookup):
    pairs = leaves(lookup).items()
    return all(sortable(value) and equal(get(doc, path), value) for path, value in pairs)


def _in_bounds(doc, options):
    for side in ("above", "below"):
        if side in options:
            [(path, bound)] = leaves(options[side][0]).items()
            value = get(doc, path)
            if not sortable(value):
                return False
            if equal(value, bound):
                if options[side][1] == "open":
                    return False
            elif (key(value) > key(bound)) != (side == "above"):
                return False
    return True


def _comparison(options):
    paths, how = order_paths(options), order_options(options)
    direction = -1 if paths and options["order"][1] == "descending" else 1
    missing = -1 if how.get("missing") == "first" else 1

    def compare(one, other):
        for path in [*paths, "id"]:
            pair = get(one, path), get(other, path)
            if lacking := sortable(pair[1]) - sortable(pair[0]):
                return lacking * missing
            if how.get("ignoreCase") and path != "id":
                pair = [value.lower() if kind(value) == "string" else value for value in pair]
            if sortable(pair[0]) and not equal(*pair):
                return direction if key(pair[0]) > key(pair[1]) else -direction
        return 0

    return compare


def select(world, options):
    """The documents that a read is about, in its order and before its limit."""
    needed = [] if "missing" in order_options(options) else order_paths(options)
    condition, compare = from_wire(options.get("filter", True)), _comparison(options)
    rows = [
        doc
        for doc in world.tables[options.get("collection", "docs")].values()
        if any(_found(doc, lookup) for lookup in lookups(options))
        and _in_bounds(doc, options)
        and all(sortable(get(doc, path)) for path in needed)
        and holds(condition, doc, Scope(world))
        and ("after" not in options or compare(doc, options["after"]) > 0)
    ]
    if "order" in options:
        return sorted(rows, key=cmp_to_key(compare))
    return sorted(rows, key=lambda doc: key(doc["id"]))


def window(rows, options, most=math.inf):
    count = min(len(rows), most, 1 if "find" in options else options.get("limit", math.inf))
    ordered, form = "order" in options, "row" if "find" in options else "array"
    return Answer(rows[:count] if ordered or not count else rows, count, ordered, form)


def inner_read(options, row):
    """An included query as it is asked for this row, or None if the row lacks an outer value."""
    lacking = []

    def fill(value):
        if kind(value) == "object" and "$hz_outer$" in value:
            value = get(row, *value["$hz_outer$"])
            lacking.append(kind(value) in ("nothing", "object"))
        elif kind(value) == "object":
            return {name: fill(item) for name, item in value.items()}
        return list(map(fill, value)) if kind(value) == "array" else value

    filled = {name: value if name == "include" else fill(value) for name, value in options.items()}
    return None if any(lacking) else filled


def nothing(options):
    return aggregate([], options) if "aggregate" in options else window([], options)


def pluck(doc, options):
    if "pluck" not in options:
        return doc
    return cut(doc, lambda path: within(path, options["pluck"]))


def aggregate(docs, options):
    name, *field = options["aggregate"]
    values = [get(doc, path) for doc in docs for path in field]
    numbers = [value for value in values if kind(value) == "number"]
    ranked = sorted(filter(sortable, values), key=key) or [None]
    results = {
        "count": len(docs),
        "sum": sum(numbers),
        "avg": sum(numbers) / len(numbers) if numbers else None,
        "min": ranked[0],
        "max": ranked[-1],
    }
    return Answer([{"id": name, "value": results[name]}], 1, form="value")


def answer(world, options):
    docs = select(world, options)
    if "aggregate" in options:
        return aggregate(docs, options)
    found = window(docs, options)
    found.rows = [pluck(doc, options) | _included(world, options, doc) for doc in found.rows]
    return found


def _included(world, options, doc):
    return {
        name: answer(world, asked) if (asked := inner_read(inner, doc)) else nothing(inner)
        for name, inner in options.get("include", {}).items()
    }
