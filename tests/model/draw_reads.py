"""Random reads: lookups and ranges, with filters, sorting in the gateway, and joins."""

from tests.model.draw_conditions import Filters
from tests.model.draw_data import READ_FIELDS, TAGS, some, value
from tests.model.reads import lookups
from tests.model.seeds import drawn
from tests.model.syntax import call, to_wire
from tests.model.values import nest

DIRECTIONS = ["ascending", "descending"]
SORTABLE = {"docs": ["n", "title", "room", "meta.k"], "members": ["n", "role"]}
JOINS = {
    "docs": [
        *(("rooms", "id", "room"), ("members", "room", "room"), ("members", "user", "owner")),
        *(("docs", "id", "parent"), ("docs", "room", "room"), ("docs", "n", "meta.k")),
    ],
    "members": [("rooms", "id", "room"), ("docs", "owner", "user")],
    "rooms": [("rooms", "id", "parent"), ("members", "room", "id"), ("docs", "room", "id")],
}
"""From a collection: the one that is included, its field, and the outer field."""


def _names(paths):
    return [path.split(".") if "." in path else path for path in paths]


def _lookup(rng, paths):
    return nest({path: None if rng.random() < 0.02 else value(rng, path) for path in paths})


def _aggregate(rng):
    name = rng.choice(["count", "count", "sum", "avg", "min", "max"])
    return [name] if name == "count" else [name, rng.choice(["n", "meta.k"])]


def _indexed(rng, indexes):
    """The options of a read that one of the indexes serves."""
    index = rng.choice([["id"], *indexes])
    split = rng.randint(0, len(index))
    found, ranged = index[:split], index[split:]
    options = {}
    shape = rng.random()
    if shape < 0.15:
        ranged = []
    elif shape < 0.25:
        options["find"], ranged = _lookup(rng, rng.choice([index, ["id"], ["id", "room"]])), []
    elif shape < 0.37:
        choices = [index, index, ["id"], rng.choice(indexes or [index])]
        options["find_all"] = [_lookup(rng, rng.choice(choices)) for _ in range(rng.randint(2, 4))]
        ranged = []
    elif found:
        options["find_all"] = [_lookup(rng, found)]
    for side in ("above", "below"):
        if ranged and rng.random() < 0.3:
            bound = nest({ranged[0]: value(rng, ranged[0])})
            options[side] = [bound, rng.choice(["open", "closed"])]
    bounded = len(ranged) == 1 and ("above" in options or "below" in options)
    if ranged and not (bounded and rng.random() < 0.5):
        options["order"] = [_names(ranged), rng.choice(DIRECTIONS)]
        if rng.random() < 0.25:
            options["after"] = nest({path: value(rng, path) for path in ["id", *ranged]})
    elif "find" not in options and rng.random() < 0.3:
        options["aggregate"] = _aggregate(rng)
    return options


def _sorted(rng, collection, found):
    """An order that needs no index."""
    paths = some(rng, [path for path in SORTABLE[collection] if path not in found], 1, 2)
    how = {"missing": rng.choice(["first", "last"])}
    how = rng.choice([how, how, how | {"ignoreCase": True}, {"ignoreCase": True}])
    options = {"order": [_names(paths), rng.choice(DIRECTIONS), how]}
    if rng.random() < 0.2:
        given = [path for path in paths if "missing" not in how or rng.random() < 0.8]
        options["after"] = nest({path: value(rng, path) for path in ["id", *given]})
    return options


def draw_filter(rng, collection="docs"):
    condition = Filters(rng).condition(collection, depth=rng.choice([0, 1, 2]))
    if collection == "docs" and rng.random() < 0.25:
        tagged = {"tags": call("contains", rng.choice(TAGS))}
        condition = rng.choice([tagged, call("and", tagged, condition)])
    return to_wire(condition)


def _inner(rng, indexes, outer, depth):
    joins = [join for join in JOINS[outer] if join[1] == "id" or [join[1]] in indexes[join[0]]]
    collection, field, outer_field = rng.choice(joins)
    link = {field: {"$hz_outer$": [outer_field]}}
    options = {"collection": collection}
    shape = rng.random()
    if field == "id" and shape < 0.8:
        options["find"] = link
    else:
        options |= {"filter": link} if shape < 0.15 else {"find_all": [link]}
        if rng.random() < 0.35:
            options["aggregate"] = _aggregate(rng)
        elif collection in SORTABLE and drawn(rng, "sort", 0.5):
            options |= _sorted(rng, collection, [field])
            options |= {"limit": rng.randint(1, 3)} if rng.random() < 0.7 else {}
    if "filter" not in options and drawn(rng, "filter", 0.25):
        compared = {"n": {"$hz_lte$": [{"$hz_outer$": ["n"]}]}}
        options["filter"] = rng.choice([compared, draw_filter(rng, collection)])
    if depth > 1 and "aggregate" not in options and rng.random() < 0.35:
        options["include"] = draw_include(rng, indexes, collection, depth - 1)
    return options


def draw_include(rng, indexes, collection="docs", depth=3):
    """A query that follows the field `room` may take its name, and so replace its value."""
    include = {}
    for name in some(rng, ["one", "other", "another", "last"], 1, rng.choice([1, 1, 2])):
        inner = _inner(rng, indexes, collection, depth)
        follows_room = {"$hz_outer$": ["room"]} in lookups(inner)[0].values()
        include["room" if follows_room and name in ("one", "last") else name] = inner
    return include


def embellish(rng, indexes, options):
    """Adds what may be added to any read."""
    if "filter" not in options and drawn(rng, "filter", 0.25):
        options = options | {"filter": draw_filter(rng)}
    if "aggregate" not in options and drawn(rng, "include", 0.2):
        return options | {"include": draw_include(rng, indexes)}
    if "aggregate" not in options and rng.random() < 0.15:
        return options | {"pluck": some(rng, READ_FIELDS, 1, 3)}
    return options


def read(rng, indexes):
    if drawn(rng, "sort", 0.15):
        found = rng.choice([[], rng.choice(indexes["docs"])])
        options = _sorted(rng, "docs", found) | (
            {"find_all": [_lookup(rng, found)]} if found else {}
        )
    else:
        options = _indexed(rng, indexes["docs"])
    limited = rng.random() < (0.65 if "order" in options else 0.15)
    if limited and not options.keys() & {"find", "aggregate"}:
        options["limit"] = rng.choice([0, 1, 1, 2, 2, 3, 3, 5, 8])
    return embellish(rng, indexes, options)
