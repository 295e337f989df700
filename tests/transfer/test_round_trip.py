"""Every export imports again, with no flag, for generated collections of awkward values.

`ROUND_TRIP_SEEDS=5000` tries more of them.
"""

import json
import os
import random

import pytest

from horizon_py.errors import HorizonError, SetupError
from horizon_py.query.documents import check_id, clean
from horizon_py.query.keys import id_key
from horizon_py.query.values import identical
from horizon_py.store.base import Change
from horizon_py.transfer.cells import text_of
from horizon_py.transfer.options import FORMATS
from tests.support.server import apply_schema
from tests.transfer.files import day, exported, load, read, stored

SEEDS = int(os.environ.get("ROUND_TRIP_SEEDS", "40"))
WORDS = ["tea", "Total", "sum:", "id", "name", "yes", "n/a", "NaN", "-", "#N/A", "kg", "sep=;", ""]
LOOKALIKES = [
    *("7", "-7", "007", "1.10", "1.234", "1,234", "1,2", "12E3", "1e21", "192.168.100.200", "true"),
    *("2026-01-01", "03/04/2026", "3/14/2024, 2:05\u202fPM", "[1]", '{"a":1}', "9007199254740993"),
]
PIECES = [*"=+-@\t\r\n '\",;|1aé\0\x1a\u2028\ufeff\u00a0😀", "e\u0301", "horizon_py_export"]
VALUES = {
    "word": lambda rng: rng.choice(WORDS),
    "lookalike": lambda rng: "'" * rng.choice([0, 0, 0, 1]) + rng.choice(LOOKALIKES),
    "noise": lambda rng: "".join(rng.choices(PIECES, k=rng.randint(1, 3))),
    "integer": lambda rng: rng.choice([0, 1, 7, -7, 45000, 2**53, -(2**53)]),
    "thousandths": lambda rng: rng.choice([1.234, -12.345, 100.001]),
    "float": lambda rng: rng.choice([0.5, 1.1, 1e21, 1e-7, -1e300, 2.0**53 + 2, 1.78784e16]),
    "boolean": lambda rng: rng.random() < 0.5,
    "null": lambda _: None,
    "date": lambda rng: day(
        rng.choice([0, -1.5, 1767225600, 1710425100.123, -6e10, 253402300799.999, 1e12]),
        rng.choice(["+00:00", "-07:00", "+05:45"]),
    ),
    "binary": lambda rng: {"$reql_type$": "BINARY", "data": "AAEC" * rng.choice([0, 1, 25])},
    "array": lambda rng: [any_value(rng) for _ in range(rng.randint(0, 2))],
    "object": lambda rng: rng.choice([{}, {"$oid": "5f"}, {"$date": 1}, {"k1": any_value(rng)}]),
}
NAMES = ["a", "b", "A", "ID", "_id", "due date", "due_date", "a.b", "2026", "=x", " x", "a;b;c"]
NAMES += ["total", "name", "true", "'tis", 'say "hi"', "two\nlines", "horizon_py_export", "n/a"]


def any_value(rng):
    return rng.choice(list(VALUES.values()))(rng)


def generated_rows(rng):
    """Most columns have one kind of value, and some have two or three."""
    names = ["id", *rng.sample(NAMES, rng.randint(0, 4))]
    kinds = {name: rng.sample(list(VALUES.values()), rng.choice([1, 1, 2, 3])) for name in names}
    docs = {}
    for _ in range(rng.choice([1, 2, 3, 12])):
        doc = {name: rng.choice(kinds[name])(rng) for name in names if rng.random() < 0.9}
        doc = clean({"id": rng.randint(1, 9)} | doc, 20)
        try:
            check_id(doc["id"])
        except HorizonError:
            continue
        docs[id_key(doc["id"])] = doc
    return list(docs.values())


def assert_same_table(docs, found):
    """As docs/data.md promises: empty values are left out, and a mixed column may become text."""

    def kind(value):
        if type(value) is dict:
            return value.get("$reql_type$")
        return float if type(value) is int else type(value)

    docs = [{n: v for n, v in doc.items() if v not in (None, "") or n == "id"} for doc in docs]
    assert [doc.keys() for doc in found] == [doc.keys() for doc in docs]
    for name in {name for doc in docs for name in doc}:
        want, got = ([doc[name] for doc in some if name in doc] for some in (docs, found))
        if not identical(want, got):
            assert len(set(map(kind, want))) > 1, (name, want, got)
            spelled = [repr(v) if name == "id" and type(v) is float else text_of(v) for v in want]
            assert got == spelled
    assert len({id_key(doc["id"]) for doc in found}) == len(docs)


async def test_every_export_imports_again(store):
    await store.create_collection("t")
    for seed in range(SEEDS):
        rows = generated_rows(random.Random(seed))
        if rows:
            await store.commit("t", [Change(None, doc) for doc in rows])
        docs = await stored(store, "t")
        for format in FORMATS:
            data = await exported(store, "t", format)
            print(f"seed {seed}: {data!r}")
            if format in ("csv", "tsv"):
                assert_same_table(docs, read(data))
            else:
                assert identical(read(data), docs)
            assert await load(store, "t", data) == (0, 0, len(docs))
        if docs:
            await store.commit("t", [Change(doc, None) for doc in docs])


@pytest.mark.parametrize(
    ("shape", "docs"),
    [
        (None, []),
        (None, [{"id": 1, "kg": 1.234}]),
        (None, [{"id": -1}, {"id": 7}, {"id": "-1"}, {"id": "7"}]),
        (None, [{"id": "", "n": 1}, {"id": "'", "n": 2}, {"id": "total", "n": 3}]),
        (None, [{"id": 1, "n": 1}, {"id": 2, "n": "n/a"}]),
        (None, [{"id": [day(1), day(2)]}, {"id": "tea"}]),
        (None, [{"id": "7"}, {"id": "[1]"}, {"id": "tea"}]),
        (None, [{"id": 1, "text": "a\n\0\0"}]),
        ("{n: any(number(), 'none')}", [{"id": 1, "n": 1.234}, {"id": 2, "n": "none"}]),
        ("{n: any(number(), boolean())}", [{"id": 1, "n": 1}, {"id": 2, "n": True}]),
        ("{at: date()}", [{"id": 1, "at": day(0)}, {"id": 2, "at": day(10**12)}]),
    ],
)
async def test_an_export_fills_an_empty_collection_with_the_same_rows(store, shape, docs):
    await apply_schema(store, "[collections.t]\n" + (f'shape = "{shape}"' if shape else ""))
    await load(store, "t", json.dumps(docs))
    for format in FORMATS:
        data = await exported(store, "t", format)
        if present := [doc for doc in await store.get("t", [doc["id"] for doc in docs]) if doc]:
            await store.commit("t", [Change(doc, None) for doc in present])
        assert await load(store, "t", data) == (len(docs), 0, 0)
        assert identical(await stored(store, "t"), docs)


def test_only_json_lines_may_be_empty():
    notes = []
    assert read("", name="a.jsonl", notes=notes) == read("", name="-") == []
    assert notes == ["The file is empty."]
    for name in ("a.csv", "a.json"):
        with pytest.raises(SetupError, match=":1: the file is empty"):
            read("", name=name)
