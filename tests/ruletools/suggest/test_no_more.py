"""A suggestion allows the reads that were recorded, and shows no row or field that they did not.

A shape keeps no value, so the recorded reads stand for the same reads with any other values, apart
from the user's id, true and false. What those show is asked of the server as an admin.
"""

import json
import random
from itertools import product

import pytest

from horizon_py.errors import HorizonError
from horizon_py.protocol.limits import Limits
from horizon_py.protocol.requests import parse_request
from horizon_py.rules.model.principal import Principal
from horizon_py.ruletools.suggest.shape_file import Shapes, add_to_file, shapes_path
from horizon_py.ruletools.suggest.shaper import Shaper
from horizon_py.ruletools.suggest.suggest import suggest
from tests.support.wire import WireError

PEOPLE = ("ada", "bob", "cy")
ROWS = [
    {"id": n, "owner": owner, "to": to, "public": public, "pay": 100 + n, "at": n * 7 % 18}
    for n, (owner, to, public) in enumerate(product(PEOPLE, PEOPLE, (True, False)))
]
SOMEBODY = "somebody"
CLAUSES = [{"owner": "ada"}, {"to": "ada"}, {"owner": SOMEBODY}, {"public": True}]
CLAUSES += [{"public": False}, {"owner": "ada", "to": SOMEBODY}, {"owner": SOMEBODY, "to": "ada"}]
CLAUSES += [{"owner": SOMEBODY, "to": SOMEBODY}]
STEPS = {
    "find_all": [[clause] for clause in CLAUSES] + [CLAUSES[:2], CLAUSES[5:7]],
    "filter": [
        *CLAUSES[:5],
        {"$hz_or$": CLAUSES[:2]},
        {"to": {"$hz_not$": ["ada"]}},
        {"to": {"$hz_oneOf$": [["ada"]]}},
    ],
    "order": [[["at"], "ascending"], [["at"], "descending"]],
    "limit": [1, 2, 5],
    "pluck": [["owner"], ["pay"], ["to", "at"]],
    "aggregate": [["count"], ["sum", "pay"], ["max", "pay"], ["max", "at"]],
}
KEYS = [[], ["owner"], ["to"], ["public"], ["owner", "to"]]
INDEXES = [keys + order for keys in KEYS for order in ([], ["at"]) if keys + order]
TABLE = f"[collections.t]\nindexes = {json.dumps(['_'.join(index) for index in INDEXES])}"


def parsed(options):
    try:
        return parse_request("query", {"collection": "t", **options}, Limits())
    except HorizonError:
        return None


def draw_read(draw, like):
    """Mostly with the steps of the reads in `like`, since rules go wrong where reads are alike."""
    while True:
        options = {}
        for name, choices in STEPS.items():
            if like and draw.random() < 0.7:
                options |= {k: v for k, v in draw.choice(like).items() if k == name}
            elif draw.random() < 0.4:
                options[name] = draw.choice(choices)
        if parsed(options):
            return options


def probes(draw, recorded):
    """Each recorded read with one step changed or left out, and some mixtures of them."""
    for read, (name, choices) in product(recorded, STEPS.items()):
        rest = {step: value for step, value in read.items() if step != name}
        yield from filter(parsed, [rest, *(rest | {name: choice} for choice in choices)])
    yield from (draw_read(draw, recorded) for _ in range(10))


def instances(options):
    first, *pieces = json.dumps(options).split(SOMEBODY)
    for names in product(PEOPLE, repeat=len(pieces)):
        yield json.loads(first + "".join(map(str.__add__, names, pieces)))


def facts(options, rows):
    if "aggregate" in options:
        return {(*options["aggregate"], rows[0]["value"])}
    return {(row["id"], field) for row in rows for field in row if field != "$hz_v$"}


def recorded_schema(folder, reads):
    shapes = Shapes()
    shaper = Shaper(Principal({"id": "ada"}), ())
    shapes.add(*(shaper.read(parsed(options)) for options in reads))
    shapes_path(folder).unlink(missing_ok=True)
    add_to_file(shapes_path(folder), shapes)
    parts = suggest(folder).split("\n\n")
    return "\n\n".join([*(part for part in parts if "[collections" not in part), TABLE])


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_a_suggestion_shows_what_was_recorded_and_no_more(serve, tmp_path):
    gateway = await serve(TABLE)
    ada, admin = await gateway.user("ada"), gateway.admin
    await admin.put("t", *ROWS)
    allowed_others = 0
    for seed in range(30):
        draw = random.Random(seed)
        recorded = []
        for _ in range(draw.randint(2, 4)):
            recorded.append(draw_read(draw, recorded))
        schema = recorded_schema(tmp_path, recorded)
        await gateway.apply(schema)
        shown = set()
        for options in (each for read in recorded for each in instances(read)):
            expected = facts(options, await admin.fetch("t", **options))
            assert facts(options, await ada.fetch("t", **options)) == expected, (options, schema)
            shown |= expected
        for read in probes(draw, recorded):
            options = draw.choice(list(instances(read)))
            try:
                got = facts(options, await ada.fetch("t", **options))
            except WireError as error:
                assert error.code == "not_permitted"
                continue
            allowed_others += bool(got) and read not in recorded
            assert got <= shown, (options, recorded, schema)
    assert allowed_others > 50
