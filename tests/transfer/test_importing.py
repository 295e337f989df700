"""Importing into one collection, and exporting from it."""

import csv
import io
import json
import random

import pytest

from horizon_py.errors import SetupError
from horizon_py.transfer.faults import BadFile
from horizon_py.transfer.options import FORMATS
from tests.store.calls import insert
from tests.support.server import apply_schema
from tests.transfer.files import day, exported, load, read, stored

SCHEMA = """
[collections.teams]
[collections.people]
shape = "{name: string(1, 9), team: optional(string()), boss: optional(number())}"
unique = [["name"]]
references.team = {to = "teams"}
references.boss = {to = "people"}
"""


async def test_the_whole_file_is_checked_before_anything_is_written(store):
    await apply_schema(store, SCHEMA)
    await load(store, "teams", "id\nred\n")
    await load(store, "people", "id,name\n1,Zoë\n2,Bo\n")
    text = "id,name,team,boss\n3,Al,red,1\n3,Cy,,\n4,,,\n5,Di,grün,\n6,Al,,\n7,Zoë,,\n2,Ed,,99\n"
    with pytest.raises(BadFile) as caught:
        await load(store, "people", text)
    assert caught.value.faults == [
        (3, "the id 3 is in line 2 too"),
        (4, 'this does not fit the shape of people: "name" is required'),
        (5, '"team" is "grün", which is no id in teams'),
        (6, '"name" must be unique, but line 2 has "Al" too'),
        (7, '"name" must be unique, but the stored row 1 has "Zoë" too'),
        (8, '"boss" is 99, which is no id in people'),
        (8, "the store has another row with the id 2; pass --force to replace it"),
    ]
    for data, words in (
        ("id\n" + "x\n" * 50, r"and 29 more"),
        ('{"id": null}', ":1: Primary key"),
        ('{"n": NaN}', ':1: .*"n".*finite'),
        ('{"id": 1, "n": [{"$hz_add$": 1}]}', ":1: .*reserved"),
    ):
        with pytest.raises(BadFile, match=words):
            await load(store, "teams", data)
    with pytest.raises(SetupError, match="cannot name a collection"):
        await load(store, "hz_users_auth", "id\nx\n")
    assert [len(await stored(store, name)) for name in ("teams", "people")] == [1, 2]

    assert await load(store, "people", "id,name\n1,Zoë\n2,Ed\n3,Al\n", replace=True) == (1, 1, 1)
    with pytest.raises(BadFile, match=r"(?s):3: .*stopped after 1 rows"):
        await load(
            *(store, "people", "id,name\n4,Fay\n5,Gus\n"),
            before_writing=lambda: load(store, "people", "id,name\n6,Gus\n"),
        )


async def test_rows_may_refer_to_later_rows_and_to_each_other(store):
    await apply_schema(store, SCHEMA)
    bosses = {n: n + 1 for n in range(12)} | {12: 12, 20: 21, 21: 20, 22: 21}
    docs = [{"id": n, "name": f"p{n}", "boss": boss} for n, boss in bosses.items()]
    assert await load(store, "people", json.dumps(docs)) == (len(docs), 0, 0)
    assert await stored(store, "people") == docs


async def test_rows_without_ids_are_not_doubled_by_a_second_run(store):
    await store.create_collection("t")
    text = "item\ntea\ntea\n"
    assert [await load(store, "t", text) for _ in range(2)] == [(2, 0, 0), (0, 0, 2)]
    assert await load(store, "t", "ITEM\ntea\n") == (1, 0, 0)
    assert [doc["item"] for doc in await stored(store, "t")] == ["tea"] * 3


async def test_an_export_comes_back_the_same_and_holds_no_formula(store):
    rng = random.Random(1)
    parts = [
        "=",
        "+",
        "-",
        "@",
        "\t",
        "\r",
        "\n",
        " ",
        "'",
        '"',
        ",",
        ";",
        "1",
        "a",
        "é",
        "e\u0301",
    ]
    texts = ["=1+1", "'tis", "'=x", "\uff1d1", "true", "n/a"]
    texts += ["".join(rng.choices(parts, k=rng.randint(1, 4))) for _ in range(600)]
    docs = [
        {"id": f"{n:04}", "=text": text, "zip": str(10000 + n), "n": -n / 8, "ok": n % 2 == 0}
        | {"at": day(n * 1000.5, "-07:00"), "tags": [text, {"a": None}], "iso": "2026-01-01"}
        for n, text in enumerate(texts)
    ]
    await store.create_collection("t")
    await insert(store, "t", [doc | {"$hz_v$": 3} for doc in docs])
    for format in FORMATS:
        data = await exported(store, "t", format)
        assert read(data, name=f"file.{format}") == docs
        assert await load(store, "t", data) == (0, 0, len(docs))
    header, *rows = csv.reader(io.StringIO((await exported(store, "t", "csv")).decode("utf-8-sig")))
    cells = [row[header.index("'=text")] for row in rows]
    assert cells[:2] == ["'=1+1", "'tis"]
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@\t\r\n \uff1d"))]
    assert json.loads(await exported(store, "t", "json")) == docs
    await store.create_collection("empty")
    assert [read(await exported(store, "empty", f)) for f in ("csv", "json")] == [[], []]
