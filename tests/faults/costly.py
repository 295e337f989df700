"""Draws reads that are within the limits on a message, and as costly as they can be."""

import json

from tests.faults.scale import scaled
from tests.support.wire import call

ROWS = scaled(3_000, 30_000)
_ITEMS = scaled(20_000, 100_000)
_LONGEST_READ = 250_000

SCHEMA = """
[collections.many]
indexes = ["score", "room", "room_score"]
[collections.shared]
indexes = ["score", "room", "room_score"]
[collections.bulky]
indexes = ["score", "room", "room_score"]
[collections.members]
indexes = ["user", "room_user"]
[collections.calm]

[groups.default.rules.many]
template = "collection('many').anyRead()"
aggregate = true
[groups.default.rules.shared]
template = "collection('shared').anyRead()"
where = "exists('members', {room: outer('room'), user: 'anybody'})"
hide = ["secret"]
aggregate = true
[groups.default.rules.bulky]
template = "collection('bulky').anyRead()"
where = "not({text: matches('e.{300}#')})"
aggregate = true
[groups.default.rules.calm]
template = "collection('calm').anyRead()"
"""


def small_row(rng, id):
    text = "".join(rng.choices("etaoin shr", k=40))
    row = {"id": id, "score": rng.randrange(ROWS), "room": id % 500, "text": text}
    return row | {"list": [id % 7, id % 11], "secret": 1}


def bulky_row(rng, id):
    """A long text, a long array of numbers, one of short texts, or one of objects."""
    row = {"id": id, "score": id, "room": id % 2}
    return (
        row
        | [
            {"text": "".join(rng.choices("etaoin shr", k=rng.choice([5_000, 50_000, 200_000])))},
            {"list": list(range(_ITEMS))},
            {"list": ["eee"] * _ITEMS},
            {"list": [{"a": n} for n in range(_ITEMS // 10)]},
        ][id % 4]
    )


def _pattern(rng, n):
    return rng.choice(
        [
            call("matches", f"e.{{{800 - n}}}#"),
            call("matches", f"(?:.?){{50}}e.{{{30 + n}}}#"),
            call("matches", rf"\pL{{{n + 1}}}#"),
            call("matches", r"[\pL\PL]" * 100 + str(n)),
            call("matches", f"#{n}"),
            call("ilike", "%" + "_" * (700 + n) + "#%"),
            call("like", "%e" * 300 + f"%#{n}"),
        ]
    )


def _test(rng, n, outer):
    """Few of these hold, so that `or` tries them all."""
    score = call("outer", "score") if outer else -n
    return rng.choice(
        [
            lambda: {"text": _pattern(rng, n)},
            lambda: {"list": call("contains", _pattern(rng, n))},
            lambda: {"list": call("contains", call("lt", -n))},
            lambda: {"list": call("lt", [-n])},
            lambda: {"list": [n, n, n]},
            lambda: {"text": call("lt", call("field", "list"))},
            lambda: {"score": call("lt", score)},
            lambda: {"score": score},
            lambda: {"room": call("oneOf", list(range(n, n + 9)))},
            lambda: {"at": call("gt", call("now", n))},
        ]
    )()


def _filter(rng, *, outer):
    if rng.random() < 0.15:
        return {
            rng.choice(["room", "score", "id"]): call("oneOf", list(range(500 if outer else 1900)))
        }
    count, state = rng.choice([1, 3, 20] if outer else [1, 20, 60, 99]), rng.getstate()
    alike, tests = rng.random() < 0.7, []
    for n in range(count):
        if alike:
            rng.setstate(state)
        tests.append(_test(rng, n, outer))
    either = call("or", *tests)
    return call("not", either) if rng.random() < 0.3 else either


def _query(rng, depth):
    query = {"collection": rng.choice(["many", "many", "shared", "bulky"])}

    def value(field):
        return call("outer", field) if depth else rng.randrange(4)

    field = rng.choice(["id", "room", "score"])
    options = {"missing": "first", "ignoreCase": True}
    query |= rng.choice(
        [
            {},
            {"find_all": [{field: value(field)}]},
            {"find_all": [{field: n} for n in range(rng.choice([10, 1000]))]},
            {"above": [{"score": value("score")}, "open"]},
            {"order": [[rng.choice(["text", "list"])], "descending", options]},
            {"order": [["score"], "ascending"], "limit": rng.choice([1, 100, 2000])},
        ]
    )
    if rng.random() < 0.5:
        query["filter"] = _filter(rng, outer=depth > 0 and "find_all" not in query)
    if "order" not in query and rng.random() < 0.3:
        return query | {"aggregate": rng.choice([["count"], ["sum", "score"], ["max", "list"]])}
    if rng.random() < 0.2:
        query["pluck"] = ["text", *(f"list.a{n}" for n in range(300 if depth else 999))]
    if depth < 3 and rng.random() < (0.3 if depth else 0.6):
        inner, count = _query(rng, depth + 1), rng.choice([1, 4] if depth else [1, 8, 32])
        query["include"] = {f"i{n}": inner for n in range(count)}
    return query


def costly_read(rng):
    """The type and the options of a request."""
    while len(json.dumps(query := _query(rng, 0))) > _LONGEST_READ:
        pass
    return rng.choice(["query", "subscribe"]), query


def known_reads():
    """Those that once held everybody up."""
    slow = call("or", *({"text": call("matches", "e.{800}#")} for _ in range(199)))
    document = {"collection": "bulky", "find": {"id": 1}}
    better = {"collection": "many", "above": [{"score": call("outer", "score")}, "open"]}
    first = {"collection": "many", "order": [["score"], "ascending"]}
    return [
        ("query", {"collection": "bulky", "filter": slow}),
        ("query", first | {"limit": 100, "include": {f"i{n}": document for n in range(8)}}),
        ("subscribe", first | {"limit": 2000, "include": {"n": better | {"aggregate": ["count"]}}}),
    ]
