"""Random documents and writes. The values are few, so that they often tie and match."""

from tests.model.seeds import drawn
from tests.model.values import date, nest
from tests.model.writes import UNSET

TIMES = [date(1), date(2.5)]
BINARY = {"$reql_type$": "BINARY", "data": "AAE="}
ODD = [True, False, 1.0, -1.5, 0, "", "1", "é", [], [1], [1, "a"], BINARY, *TIMES]
USERS = ["ann", "bob", "cat"]
ROOMS = ["a", "b", "c"]
TAGS = ["x", "y", 1, True]
USUAL = {
    "id": [*range(10), "p", "q", "r", 2.5, True, [1, "a"]],
    "owner": USERS,
    "user": USERS,
    "room": ROOMS,
    "n": [0, 1, 2, 3, 4],
    "meta.k": [0, 1, 2],
    "meta.j": ["u", "v"],
    "title": ["Ab", "ab", "a%", "b_c", "abc\nd", "B", "aB"],
    "parent": [*range(10), "p"],
    "due": [date(1), date(4e9)],
    "open": [True, False],
    "role": ["reader", "editor"],
    "secret": ["s0"],
}
INDEXES = [
    ["room"],
    ["owner"],
    ["n"],
    ["meta.k"],
    ["room", "n"],
    ["owner", "n"],
    ["owner", "room"],
    ["n", "meta.k"],
    ["room", "owner", "n"],
]
ARRAY_INDEXES = [["tags"], ["tags", "n"], ["tags", "room"]]
FIELDS = ["owner", "room", "n", "title", "tags", "secret", "meta", "meta.k", "meta.j"]
READ_FIELDS = [*FIELDS, "items", "items.cost", "parent"]


def some(rng, items, least, most):
    return rng.sample(items, rng.randint(least, most))


def value(rng, path, odd=0.12):
    """A value that can be sorted."""
    return rng.choice(ODD if path != "id" and rng.random() < odd else USUAL[path])


def fields(rng, paths, share=0.88):
    flat = {path: value(rng, path) for path in paths if rng.random() < share}
    return nest(
        {p: rng.choice([None, {"z": 1}]) if rng.random() < 0.05 else v for p, v in flat.items()}
    )


def document(rng, id, share=0.88):
    doc = fields(rng, ["owner", "room", "n", "title", "meta.k", "meta.j"], share)
    doc |= fields(rng, ["parent", "due"], share * 0.8)
    roles = {name: value(rng, "role", 0) for name in some(rng, [*USERS, "a.b"], 1, 2)}
    extras = {
        "roles": roles if rng.random() < 0.95 else "editor",
        "tags": rng.choices(TAGS, k=rng.randrange(4)) if rng.random() < 0.95 else "x",
        "secret": f"s{rng.randrange(10**6)}",
        "items": [{"cost": rng.randrange(3), "name": "i"} for _ in range(rng.randrange(3))],
    }
    if rng.random() < 0.03:
        doc["meta"] = rng.choice([None, 5])
    return {"id": id} | doc | {name: v for name, v in extras.items() if rng.random() < share * 0.8}


def sent_document(rng, verb, id):
    if verb == "remove":
        return {"id": id}
    if verb not in ("update", "upsert"):
        return document(rng, id)
    operator = rng.choice(
        [
            {"n": {"$hz_add$": rng.choice([1, -1, 0.5])}},
            {"meta": {"k": {"$hz_add$": 1}}},
            {"tags": {"$hz_push$": some(rng, TAGS, 1, 2)}},
            {"tags": {"$hz_pull$": some(rng, TAGS, 1, 2)}},
            {"secret": f"s{rng.randrange(10**6)}"},
        ]
    )
    if drawn(rng, "unset", 0.2):
        operator = nest({rng.choice(["n", "owner", "room", "meta", "meta.k", "tags"]): UNSET})
    return rng.choice(
        [document(rng, id, 0.25), document(rng, id, 0.2) | operator, {"id": id} | operator]
    )


def related(rng, collection, id):
    """A document of `members` or `rooms`."""
    if collection == "members":
        return {"id": id} | fields(rng, ["user", "room", "role", "n"], 0.95)
    parent = {"parent": rng.choice(ROOMS)} if rng.random() < 0.7 else {}
    return {"id": id} | fields(rng, ["owner", "open", "n"], 0.95) | parent


def index_lines(indexes, of_arrays=(), unique=()):
    """`indexes` are by collection, and `of_arrays` and `unique` are on `docs`."""
    lines = []
    for collection, own in indexes.items():
        lines.append(f"[collections.{collection}]")
        lines += [f"unique = {unique}"] if unique and collection == "docs" else []
        for index in [*own, *(of_arrays if collection == "docs" else [])]:
            paths = [path.split(".") for path in index]
            lines += [f"[[collections.{collection}.indexes]]", f"fields = {paths}"]
            lines += ["each = true"] * (index in of_arrays)
    return "\n".join(lines) + "\n"
