"""Rules that withhold something, and requests that try to get at it.

A new kind of request joins the test of non-interference by an entry in `REQUESTS`: a function from
the `Script` so far to a message. `Script.differences` gives the rows that are worth a guess. If the
request is neither a read nor made of writes, `Script.add_request` must learn what it does.
"""

from tests.model import draw_data, draw_reads, draw_rules
from tests.model.draw_data import FIELDS, TAGS, some
from tests.model.scene import IDS
from tests.model.seeds import drawn
from tests.model.syntax import EVERYTHING, ReadTemplate, WriteTemplate, call, to_wire
from tests.model.values import VERSION, equal, get, kind, leaves, nest, sortable
from tests.model.writes import UNSET

ANY_READ = ReadTemplate({}, "anyRead")
BY_LINK = ReadTemplate({"find": {"secret": EVERYTHING}}, None)
ANY_WRITE = WriteTemplate("anyWrite", EVERYTHING)
SECRETS = ["secret", "tags", "items", "items.cost", "n", "title", "meta.k"]


def _withholding_rules(draw):
    """Each of the ways to keep something back, in a plain form."""
    rng, read = draw.rng, {"template": ANY_READ}
    partial = rng.choice([{"hide": some(rng, SECRETS, 2, 5)}, {"fields": some(rng, FIELDS, 1, 3)}])
    validated = {"validator": rng.choice(draw_rules.READ_VALIDATORS[:2]), "aggregate": True}
    return rng.choice(
        [
            [read | partial],
            [read | partial | {"aggregate": True}],
            [read | partial, {"template": BY_LINK}],
            [read | {"where": draw.condition(), "aggregate": True}],
            [read | validated],
            [read | validated, read | partial],
            [read | {"aggregate": ["count"], "limit": 0}],
            [read, read | {"deny": True, "fields": some(rng, SECRETS, 1, 3)}],
        ]
    )


def _blind_write_rules(draw):
    """Rules that let a user write rows and fields whether or not they can read them."""
    rng, write = draw.rng, {"template": ANY_WRITE}
    arrays = {"on": some(rng, ["push", "pull"], 1, 1)}
    return rng.choice(
        [
            [write],
            [write | arrays],
            [write | arrays | {"fields": ["tags", "items"]}],
            [write, write | arrays | {"deny": True}],
            [write | {"fields": some(rng, FIELDS, 2, 5)}],
            [write | {"check": call("not", {"n": call("gt", 100)})}],
            [write | {"validator": rng.choice(draw_rules.WRITE_VALIDATORS)}],
        ]
    )


def rules(draw):
    rng = draw.rng
    if rng.random() < 0.3:
        made = draw_rules.rules(draw, rng.choice([None, None, "room", "related", "recursion"]))
    else:
        own = _withholding_rules(draw) + _blind_write_rules(draw)
        for more in (draw_rules.read_rule, draw_rules.write_rule, draw_rules.deny_rule):
            own += [more(draw)] if rng.random() < 0.3 else []
        own += [draw_rules.related_rule(draw, name) for name in ("members", "rooms")]
        made = {("default", f"r{n}"): rule for n, rule in enumerate(own)}
    return {name: _timeless(rule) for name, rule in made.items()}


def _timeless(rule):
    """The two stores are written at different times, so no preset may store the time."""
    if "at" not in rule.get("set", {}):
        return rule
    return rule | {"set": {n: v for n, v in rule["set"].items() if n != "at"} or {"title": "ab"}}


def _target(script):
    """A row as one of the stores has it, and its version. If some row differs, it is such a one."""
    rng = script.rng
    rows = script.differences() or [(draw_data.document(rng, rng.choice(IDS["docs"])), 0)]
    return rng.choice(rows)


def _disagree(script, id, path):
    return not equal(*(get(state.get("docs", id), path) for state in script.states))


def _guess(script, doc):
    """One of the row's fields, with its value. Mostly it is one that the stores disagree on."""
    rng = script.rng
    fields = [(path, value) for path, value in leaves(doc).items() if path != "id"]
    fields = [(path, value) for path, value in fields if not path.startswith("roles.")]
    differing = [(path, value) for path, value in fields if _disagree(script, doc["id"], path)]
    return rng.choice(differing if differing and rng.random() < 0.9 else fields or [("n", 0)])


def _read(script, options, way=None):
    way = way or ("subscribe" if script.rng.random() < 0.15 else "query")
    return {"type": way, "options": {"collection": "docs"} | options}


def any_read(script, way=None):
    """Most random reads are refused or find nothing, so those get more draws."""
    rng, world = script.rng, script.world
    for _ in range(3):
        options = draw_rules.read(rng, world, world.indexes, script.caller)
        if script.finds_something(options):
            return _read(script, options, way)
    plain = rng.choice([{}, {}, {"aggregate": ["count"]}])
    return _read(
        script, rng.choice([options, draw_reads.embellish(rng, world.indexes, plain)]), way
    )


def any_watch(script):
    rng, request = script.rng, any_read(script, "subscribe")
    if "aggregate" not in request["options"] and drawn(rng, "include", 0.25):
        request["options"]["include"] = draw_reads.draw_include(rng, script.world.indexes, depth=1)
    return request


def guessing_read(script):
    """It would find the row in one store alone, were nothing withheld."""
    rng, (doc, version) = script.rng, _target(script)
    path, value = (VERSION, version) if rng.random() < 0.05 else _guess(script, doc)
    if not sortable(value):
        path, value = "id", doc["id"]
    row, guess = {"id": doc["id"]}, nest({path: value})
    order = [[path.split(".")], rng.choice(draw_reads.DIRECTIONS)]
    bound = {rng.choice(["above", "below"]): [guess, rng.choice(["open", "closed"])]}
    test = {path: rng.choice([value, call("gte", value), call("ne", value), call("missing")])}
    by_id = [
        *({"find_all": [row | guess]}, {"find_all": [row | guess]}, {"find": row | guess}),
        *({"find_all": [row]} | bound, {"find_all": [row], "order": order}),
        {"find_all": [row, guess]},
        {"find_all": [row], "filter": to_wire(test)},
    ]
    others = [
        *({"find": guess}, {"find_all": [guess]}, bound, {"filter": to_wire(test)}),
        {"order": [*order, {"missing": "last"}], "limit": 3},
        {"order": order, "after": row | guess, "limit": 2},
    ]
    options = rng.choice([{"find": row}] if path == "id" else by_id + others)
    if not options.keys() & {"find", "order"} and rng.random() < 0.5:
        options |= {"aggregate": rng.choice([["count"], ["count"], ["max", path]])}
    if drawn(rng, "include", 0.15):
        inner = {"collection": "docs"} | options
        return _read(script, {"collection": "rooms", "include": {"guess": inner}})
    return _read(script, options)


def _write(script, verb, data):
    returning = {"returning": True} if drawn(script.rng, "returning", 0.5) else {}
    return {"type": verb, "options": {"collection": "docs", "data": data} | returning}


def any_write(script):
    rng = script.rng
    ids = rng.sample(IDS["docs"], rng.choice([1, 1, 1, 2]))
    return _write(script, *draw_rules.write(rng, script.world, script.caller, ids))


def guessing_write(script):
    """It would change nothing, or something else, in the store where its guess is right."""
    rng, (doc, version) = script.rng, _target(script)
    path, value = _guess(script, doc)
    if rng.random() < 0.4:
        path = rng.choice(["tags", "tags", "items"])
        value = doc.get(path, [])
    values = [value, value, UNSET, {"$hz_add$": rng.choice([0, 1])}]
    if kind(value) == "array":
        item = value[:1] or ([{"cost": 0, "name": "i"}] if path == "items" else TAGS[:1])
        values = [value, value + item, value[1:], {"$hz_push$": item}, *[{"$hz_pull$": item}] * 3]
    merged = {"id": doc["id"]} | nest({path: rng.choice(values)})
    verb, sent = rng.choice(
        [("update", merged)] * 5
        + [("upsert", merged), ("update", {"id": doc["id"]}), ("remove", {"id": doc["id"]})]
        + [(rng.choice(["store", "replace", "insert"]), doc)]
    )
    return _write(script, verb, [sent | {VERSION: version} if drawn(rng, "version", 0.2) else sent])


def copying_write(script):
    """It gives a row the secret of another, which may have to be unique."""
    doc = {"id": script.rng.choice(IDS["docs"]), "secret": _target(script)[0].get("secret", "s0")}
    return _write(script, script.rng.choice(["insert", "update", "upsert"]), [doc])


def overflowing_write(script):
    """Its sum is too large for a number if the stored one is odd."""
    ids = [doc["id"] for doc, _ in script.differences() if _disagree(script, doc["id"], "n")]
    id = script.rng.choice(ids or IDS["docs"])
    amount = 2**53 if drawn(script.rng, "overflow") else 1
    return _write(script, "update", [{"id": id, "n": {"$hz_add$": amount}}])


def transaction(script):
    """One that fails leaves nothing, so it can try guesses freely. Often it stays with one row."""
    rng = script.rng
    if not drawn(rng, "transaction"):
        return guessing_write(script)
    writes = [rng.choice([any_write, guessing_write])(script) for _ in range(rng.randint(1, 2))]
    if rng.random() < 0.6:
        touched = {"id": writes[0]["options"]["data"][0]["id"]}
        change = rng.choice([{}, {"tags": {"$hz_push$": ["x"]}}, {VERSION: 1}])
        writes.insert(rng.randint(0, len(writes)), _write(script, "update", [touched | change]))
    return {"type": "transaction", "options": {"writes": writes}}


REQUESTS = {
    any_read: 3,
    guessing_read: 6,
    any_write: 3,
    guessing_write: 6,
    copying_write: 1,
    overflowing_write: 1,
    transaction: 3,
}
"""Each generator, and how often it is used in proportion to the others."""


def request(script):
    [generator] = script.rng.choices(list(REQUESTS), REQUESTS.values())
    return generator(script)
