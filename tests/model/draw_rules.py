"""Random rules and users, and requests that come close to the rules' templates."""

from tests.model import draw_data, draw_reads
from tests.model.draw_conditions import INHERITED, MEMBERSHIP, OF_THE_CALLER
from tests.model.draw_data import FIELDS, READ_FIELDS, ROOMS, TAGS, some
from tests.model.seeds import drawn
from tests.model.syntax import (
    EVERYTHING,
    Call,
    ReadTemplate,
    Validator,
    WriteTemplate,
    call,
    calls,
    to_wire,
)
from tests.model.values import ABSENT, equal, get, kind, nest
from tests.model.writes import VERBS

GROUPS = ["default"] * 4 + ["authenticated"] * 3 + ["staff", "staff", "unauthenticated"]
READ_VALIDATORS = [
    Validator("(c, doc) => doc.n !== 4", lambda c, doc: not equal(get(doc, "n"), 4)),
    Validator("(c, doc) => doc.owner === c.id", lambda c, doc: equal(get(doc, "owner"), c["id"])),
    Validator("(c) => c.level !== 0", lambda c, doc: not equal(get(c, "level"), 0)),
    Validator("(c) => c.claims.room !== 'a'", lambda c, doc: get(c, "claims.room") != "a"),
    Validator("(c, doc) => doc.meta.k !== 'k'", lambda c, doc: doc.get("meta") is not None),
    Validator("(c, doc) => doc.room !== 'c' || 1", lambda c, doc: doc.get("room") != "c"),
]
WRITE_VALIDATORS = [
    Validator("(c, before, after) => after !== null", lambda c, old, new: new is not None),
    Validator(
        "(c, before) => before === null || before.owner === c.id",
        lambda c, old, new: old is None or equal(get(old, "owner"), c["id"]),
    ),
    Validator(
        "(c, before, after) => typeof after.n === 'number' && after.n < 3",
        lambda c, old, new: kind(get(new, "n")) == "number" and new["n"] < 3,
    ),
]
DENYING_READS = [
    Validator("(c, doc) => doc.n === 2", lambda c, doc: equal(get(doc, "n"), 2)),
    Validator("(c, doc) => doc.owner === c.id && 0", lambda c, d: equal(get(d, "owner"), c["id"])),
    Validator("(c, doc) => doc.meta.k === 'k'", lambda c, doc: doc.get("meta") is None),
]
DENYING_WRITES = [
    Validator("(c, before, after) => after === null", lambda c, old, new: new is None),
    Validator(
        "(c, before) => before.n === 1", lambda c, old, new: not old or equal(old.get("n"), 1)
    ),
]
FUNCTIONS = ["count", "sum", "avg", "min", "max"]
NAMED_FILTERS = [{"n": call("gt", 1)}, {"tags": call("contains", "x"), "room": "a"}]
PINS = {
    "owner": [call("userId"), call("userId"), EVERYTHING],
    "room": [call("user", "room"), call("claim", "room"), call("any", "a", "b"), "a", EVERYTHING],
    "n": [call("any", 0, 1, 2), call("user", "level"), EVERYTHING],
    "tags": [call("anyArray", "x", "y", 1), EVERYTHING],
}
PRESETS = {
    "owner": call("userId"),
    "room": call("user", "room"),
    "n": call("claim", "plan.level"),
    "title": "ab",
    "at": call("now"),
}
OF_THE_USER = [
    {"room": call("user", "room")},
    {"room": call("ne", call("user", "room"))},
    {"room": call("oneOf", call("user", "rooms"))},
    {"n": call("lte", call("user", "level"))},
]
EFFECTS = {
    "insert": ["create"],
    "remove": ["delete"],
    "update": ["update", "push", "pull"],
    "replace": ["update", "push", "pull"],
    "store": ["create", "update", "push", "pull"],
    "upsert": ["create", "update", "push", "pull"],
    "anyWrite": ["create", "update", "delete", "push", "pull"],
}


def _maybe(rng, **choices):
    """Each choice is a (chance, value) pair."""
    return {name: value for name, (chance, value) in choices.items() if rng.random() < chance}


def indexes(rng):
    members = [["room"], ["user"], ["user", "room"], ["room", "user"]]
    return {
        "docs": some(rng, draw_data.INDEXES, 1, 5),
        "members": some(rng, members, 1, 3),
        "rooms": some(rng, [["owner"], ["open"]], 0, 1),
    }


def user(rng, id):
    groups = _maybe(rng, default=(0.8, 1), authenticated=(0.85, 1), staff=(0.5, 1), admin=(0.04, 1))
    groups |= _maybe(rng, unauthenticated=(0.1, 1))
    return {"id": id, "groups": list(groups)} | _maybe(
        rng,
        room=(0.8, rng.choice([*ROOMS, *ROOMS, None, 1])),
        rooms=(0.8, rng.choice([some(rng, ROOMS, 0, 3), some(rng, ROOMS, 1, 2), "a"])),
        level=(0.8, rng.choice([0, 1, 2, 3, 1, 2, "1", None, {"z": 1}])),
        tag=(0.7, rng.choice(TAGS)),
        key=(0.7, rng.choice(["ann", "a.b", "a.b", 1])),
        pattern=(0.7, rng.choice(["a%", "%b", 1])),
    )


def claims(rng):
    return _maybe(rng, room=(0.7, rng.choice(ROOMS)), plan=(0.7, {"level": rng.randrange(4)}))


def _read_template(rng, indexes):
    if rng.random() < 0.65:
        return ReadTemplate({}, "anyRead")
    index = rng.choice([index for index in indexes["docs"] if "meta.k" not in index] or [["id"]])
    ranged = index[-1] in ("n", "id") and rng.random() < 0.7
    pins = {path: rng.choice(PINS.get(path, [EVERYTHING])) for path in index[: len(index) - ranged]}
    steps = {"find_all": [pins]} if pins else {}
    if ranged:
        steps["order"] = [index[-1:], rng.choice(["ascending", "descending"])]
        steps |= _maybe(
            rng,
            above=(0.3, [{index[-1]: 1}, rng.choice(["open", "closed"])]),
            below=(0.3, [{index[-1]: 3}, rng.choice(["open", "closed"])]),
            limit=(0.4, 3),
        )
    elif drawn(rng, "filter", 0.25):
        steps["filter"] = to_wire(rng.choice(NAMED_FILTERS))
        return ReadTemplate(steps, rng.choice([None, "fetch", "watch"]))
    elif rng.random() < 0.2:
        steps = {"find": rng.choice([pins, {"id": EVERYTHING}])}
    return ReadTemplate(steps, rng.choice(["anyRead"] * 4 + [None, "fetch", "watch"]))


def read_rule(draw):
    rng = draw.rng
    template = _read_template(rng, draw.indexes)
    windowed = template.steps.keys() & {"find", "order", "limit"}
    mask = _maybe(rng, fields=(0.2, some(rng, READ_FIELDS, 2, 8)))
    functions = some(rng, FUNCTIONS, 1, 3) if drawn(rng, "named aggregates", 0.5) else True
    rule = {"template": template} | _maybe(
        rng,
        where=(0.8, draw.condition()),
        limit=(0.2, rng.randint(1, 5)),
        aggregate=(0 if windowed else 0.6, functions),
        validator=(0.15, rng.choice(READ_VALIDATORS)),
    )
    if "aggregate" in rule and drawn(rng, "limit 0", 0.15):
        rule["limit"] = 0
    hide = rng.choice([["secret"], some(rng, READ_FIELDS, 1, 3)])
    return rule | (mask or _maybe(rng, hide=(0.45, hide)))


def related_rule(draw, collection):
    """For the collections that reads include."""
    rng = draw.rng
    rooms = {"find_all": [{"room" if collection == "members" else "id": call("any", "a", "b")}]}
    template = ReadTemplate(rooms if rng.random() < 0.08 else {}, "anyRead", collection)
    return {"template": template} | _maybe(
        rng,
        where=(0.5, draw.condition(collection, depth=1)),
        hide=(0.25, [rng.choice(["n", "parent", "user", "owner", "role"])]),
        limit=(0.1, 2),
        aggregate=(0.9, True),
    )


def write_rule(draw):
    rng = draw.rng
    verb = rng.choice([*VERBS, *["anyWrite"] * 6])
    stores = verb != "remove"
    presets = {name: PRESETS[name] for name in some(rng, list(PRESETS), 1, 2)}
    keys = _maybe(
        rng,
        where=(0.5, draw.condition()),
        check=(0.25 * stores, rng.choice([True, draw.check(), draw.check()])),
        set=(0.25 * stores, presets),
        on=(0.3, some(rng, EFFECTS[verb], 1, min(3, len(EFFECTS[verb])))),
        validator=(0.15, rng.choice(WRITE_VALIDATORS)),
    )
    if not isinstance(keys.get("where", True), bool) or "validator" in keys:
        keys |= _maybe(rng, message=(0.3, f"Note {rng.randrange(1000)}."))
    mask = _maybe(rng, fields=(0.2 * stores, some(rng, FIELDS, 3, 8)))
    keys |= mask or _maybe(rng, hide=(0.2 * stores, some(rng, FIELDS, 1, 2)))
    free = [path for path in PINS if path not in keys.get("set", {})]
    pins = {path: rng.choice(PINS[path]) for path in some(rng, free, 1, 2)}
    patterns = [EVERYTHING] * 4 + [call("anyObject", pins), {"id": EVERYTHING} | pins]
    pattern = rng.choice(patterns if stores else [EVERYTHING, {"id": call("any", 0, 1, 2, "p")}])
    return _valid({"template": WriteTemplate(verb, pattern)} | keys)


def deny_rule(draw):
    rng, where = draw.rng, (0.8, draw.condition())
    validated = drawn(rng, "deny validator", 0.25)
    if rng.random() < 0.5:
        keys = _maybe(rng, where=where, fields=(0.55, some(rng, READ_FIELDS, 1, 2)))
        keys |= _maybe(rng, validator=(validated, rng.choice(DENYING_READS)))
        return {"template": ReadTemplate({}, "anyRead"), "deny": True} | keys
    keys = _maybe(
        rng,
        where=where,
        check=(0.2, draw.check()),
        validator=(validated, rng.choice(DENYING_WRITES)),
        fields=(0.4, some(rng, FIELDS, 1, 2)),
        on=(0.4, some(rng, EFFECTS["anyWrite"], 1, 2)),
    )
    return _valid({"template": WriteTemplate("anyWrite", EVERYTHING), "deny": True} | keys)


def _valid(rule):
    """`check` as the only guard of removals is a mistake, and so is `old` where all is new."""
    if rule.get("on") == ["delete"] and "where" not in rule:
        rule.pop("check", None)
    creates = rule.get("on", EFFECTS[rule["template"].verb]) == ["create"]
    if creates and any(each.name == "old" for each in calls(rule.get("check"))):
        del rule["check"]
    return rule


def _focused_rule(draw, focus):
    rng = draw.rng
    where = rng.choice(
        {
            "room": [MEMBERSHIP, MEMBERSHIP, call("is", "member")],
            "related": [MEMBERSHIP, draw.exists("docs", 1), draw.exists("docs", 1)],
            "user": [*OF_THE_USER, *(call("caller", c) for c in rng.sample(OF_THE_CALLER, 2))],
            "recursion": INHERITED,
            "depth": INHERITED[1:],
            "clock": [draw.timed()],
        }[focus]
    )
    other = draw.condition(depth=0)
    wheres = [where, where, call("not", where), call("or", where, other), call("and", where, other)]
    whole = {"template": ReadTemplate({}, "anyRead"), "where": rng.choice(wheres)}
    if rng.random() < 0.6:
        return whole | {"aggregate": True} | _maybe(rng, hide=(0.5, ["secret"]))
    return read_rule(draw) | whole


def rules(draw, focus):
    """With a `focus`, reads hang on that kind of condition, and no rule is wider."""
    rng = draw.rng
    if focus:
        made = [_focused_rule(draw, focus) for _ in range(rng.randint(1, 2))]
    else:
        made = [read_rule(draw) for _ in range(rng.randint(1, 5))]
    made += [write_rule(draw) for _ in range(rng.randint(2, 4))]
    made += [deny_rule(draw) for _ in range(rng.randint(0, 1 if focus else 2))]
    made += [{"template": EVERYTHING}] * (rng.random() < 0.05)
    if rng.random() < 0.4:
        where = {"room": rng.choice(ROOMS)}
        made += [{"template": WriteTemplate("anyWrite", EVERYTHING), "deny": True, "where": where}]
    placed = [(rng.choice(["default"] if focus else GROUPS), rule) for rule in made]
    placed += [("default", related_rule(draw, name)) for name in ("members", "rooms")]
    return {(group, f"r{rng.randrange(1000):03}"): rule for group, rule in placed}


def _fill(rng, pins, caller):
    """Values that mostly match a template's placeholders."""
    filled = {}
    for path, pin in pins.items():
        value = pin
        if isinstance(pin, Call) and pin.name in ("any", "anyArray"):
            value = rng.choice(pin.args or [ABSENT])
            value = [value] if pin.name == "anyArray" else value
        elif isinstance(pin, Call):
            value = caller.attribute(pin)
        if value is ABSENT or kind(value) == "object" or rng.random() < 0.1:
            value = some(rng, TAGS, 0, 2) if path == "tags" else draw_data.value(rng, path)
        filled[path] = value
    return filled


def read(rng, world, indexes, caller):
    templates = [rule["template"] for rule in world.rules.values()]
    narrow = [t for t in templates if isinstance(t, ReadTemplate) and t.steps]
    narrow = [template for template in narrow if template.collection == "docs"]
    if not narrow or rng.random() < 0.6:
        return draw_reads.read(rng, indexes)
    options = dict(rng.choice(narrow).steps)
    if "find" in options:
        return {"find": _fill(rng, options["find"], caller)}
    if "find_all" in options:
        count = 1 if "order" in options else rng.choice([1, 1, 2])
        options["find_all"] = [_fill(rng, options["find_all"][0], caller) for _ in range(count)]
    if "order" in options:
        [path], _ = options["order"]
        bound = [{path: rng.randrange(5)}, rng.choice(["open", "closed"])]
        after = nest({path: rng.randrange(5), "id": rng.randrange(9)})
        options |= _maybe(rng, above=(0.15, bound), below=(0.15, bound), after=(0.1, after))
    elif rng.random() < 0.2:
        return options | {"aggregate": rng.choice([["count"], ["max", "n"]])}
    return draw_reads.embellish(
        rng, indexes, options | _maybe(rng, limit=(0.25, rng.randint(1, 4)))
    )


def write(rng, world, caller, ids):
    """A verb, and a document for each id."""
    templates = [rule["template"] for rule in world.rules.values()]
    template = rng.choice([t for t in templates if isinstance(t, WriteTemplate)] or [None])
    verb = rng.choice([*VERBS, "update", "update"])
    if template is not None and template.verb != "anyWrite":
        verb = template.verb
    data = [draw_data.sent_document(rng, verb, id) for id in ids]
    if verb == "remove":
        return verb, data
    match template and template.pattern:
        case Call("anyObject", (pins,)):
            data = [doc | _fill(rng, pins, caller) for doc in data]
        case dict() as pins:
            data = [_fill(rng, pins, caller) | {"id": id} for id in ids]
        case _ if rng.random() < 0.3:
            data = [draw_data.document(rng, id, 0.25) for id in ids]
    return verb, data
