"""Files that other programs write: databases' exports, browsers' dates, spreadsheets' numbers."""

import json

import pytest

from horizon_py.errors import SetupError
from horizon_py.transfer import records
from tests.transfer.files import day, load, read, stored

AFTERNOON = 1710425100
"""2024-03-14 at 14:05 UTC."""
OID = "65f3043c9d1e8a0012ab34cd"
FIREBASE = {"-Na1": {"text": "hi"}, "-Na2": {"seen": {"by": "bo"}}}
MONGO = {"_id": {"$oid": OID}, "at": {"$date": "2024-03-14T14:05:00Z"}}


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        (
            json.dumps(FIREBASE),
            {},
            [{"id": "-Na1", "text": "hi"}, {"id": "-Na2", "seen": {"by": "bo"}}],
        ),
        (json.dumps(MONGO), {"id": "_id"}, [{"id": OID, "at": day(AFTERNOON)}]),
        (
            json.dumps({"id": 1, "at": MONGO["at"]}),
            {"types": {"at": "date"}},
            [{"id": 1, "at": day(AFTERNOON)}],
        ),
        ('id,at\n1,"3/14/2024, 2:05:00\u202fPM"\n', {}, [{"id": 1, "at": day(AFTERNOON)}]),
        (
            "id,town,,\nMara,Leeds,new,call back\nIvo,Bonn,,\n",
            {"header_line": 1},
            [
                {"id": "Ivo", "town": "Bonn"},
                {"id": "Mara", "town": "Leeds", "column3": "new", "column4": "call back"},
            ],
        ),
        (
            'id,amount,shelves\n1,1.250,"1,2"\n',
            {"decimal": "point"},
            [{"id": 1, "amount": 1.25, "shelves": "1,2"}],
        ),
    ],
    ids=["firebase", "mongo", "mongo by type", "narrow space", "remarks", "list"],
)
async def test_what_is_stored(store, text, flags, expected):
    await store.create_collection("t")
    await load(store, "t", text, **flags)
    assert await stored(store, "t") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('id,amount,shelves\n1,1.250,"1,2"\n', ':2: "1.250".*--decimal'),
        ("name,town,,\nMara,Leeds,new,call back\nIvo,Bonn,,\n", ":1: .*--header-line 1"),
        ("name,town,,\nMara,Leeds,new,call back\n", ":1: .*--header-line 1"),
        ("name,town,,\n\nMara,Leeds,3,call back\nIvo,Bonn,,\n", ":1: .*--header-line 1"),
        ("name,age,,\nAl,3,,\nMara,old,new,call back\nIvo,4,,\n", ":1: .*--header-line 1"),
        ("name,,\nMara,new,call back\nIvo,,\n", ":1: .*--header-line 1"),
        (json.dumps({"posts": FIREBASE}), ':1: .*rows inside "posts"'),
        ('{"name": {"0": "Al", "1": "Bo"}, "age": {"0": 3, "1": 4}}', ":1: .*columns, not rows"),
        ('{"-Na1": {"id": 1},\n"-Na2": {}}', ":1: .*--id id .* --type id=skip"),
    ],
)
def test_what_reads_two_ways_is_refused(text, message):
    with pytest.raises(SetupError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "value", "words"),
    [
        ("a\n1.1\n1.10\n", 1.1, '"1.10" becomes 1.1'),
        ("a\n1.9\n1.10\n", 1.9, '--type "a=text"'),
        ("a\n1.78784E+16\n", 1.78784e16, "dropped their last digits"),
        ("a;b\n4,91512E+11;x\n", 491512000000, "dropped their last digits"),
        ("id,a\n1.78784E+16,x\n", "x", "dropped their last digits"),
        ("a;b\n1.250;1,2\n", 1250, "read as 1250, since another column has a decimal comma"),
        ('a,b\n1.250,"1.000,5"\n', 1250, "--decimal"),
        ('a,b\n"1,250",1.2\n', 1250, "--decimal"),
        ('a,b\n"1,2",x\n', 1.2, "If it holds lists"),
    ],
)
def test_a_number_that_may_be_something_else_gets_a_note(text, value, words):
    notes = []
    assert read(text, notes=notes)[0]["a"] == value
    assert [words in note for note in notes] == [True]


def test_prices_and_measurements_get_no_note():
    notes = []
    read("price,mass\n1.10,1.5\n2.25,2.25e-9\n3.00,10.0\n", notes=notes)
    assert notes == []


@pytest.mark.parametrize(
    ("text", "zone", "needs_type"),
    [
        ("3/14/2024, 2:05:00\u202fPM", "+00:00", False),
        ("14/03/2024\u00a02:05\u00a0p.\u00a0m.", "+00:00", False),
        ("\u200e3\u200e/\u200e14\u200e/\u200e2024 \u200e2\u200e:\u200e05 PM", "+00:00", False),
        ("March 14, 2024 at 3:05:00\u202fPM UTC+1", "+01:00", False),
        ("14 Mar 2024, 19:35 GMT+5:30", "+05:30", False),
        ("Thu, 14 Mar 2024 14:05:00 GMT", "+00:00", True),
        ("Thu Mar 14 2024 07:05:00 GMT-0700 (Pacific Daylight Time)", "-07:00", True),
    ],
)
def test_dates_as_browsers_and_phones_write_them(text, zone, needs_type):
    expected, typed = [{"at": day(AFTERNOON, zone)}], {"at": "date"}
    assert read(f'at\n"{text}"\n') == ([{"at": text}] if needs_type else expected)
    assert read(f'at\n"{text}"\n', types=typed) == expected
    assert read(json.dumps({"at": text}), types=typed) == expected


def test_an_object_of_rows_is_streamed_whatever_its_size(monkeypatch):
    monkeypatch.setattr(records, "_CHUNK", 7)
    monkeypatch.setattr(records, "MAX_ROW_CHARACTERS", 200)
    text = json.dumps({f"-N{n}": {"n": n} for n in range(60)}, indent=1)
    assert read(text) == [{"id": f"-N{n}", "n": n} for n in range(60)]
    with pytest.raises(SetupError, match=r":182: .*cut short"):
        read(text[:-1])


def test_an_object_of_rows_is_told_from_one_row():
    for row in ({"home": {"city": "Bonn"}, "likes": {"tea": True}}, {"-Na1": {}, "n": 1}, {}):
        assert read(json.dumps(row)) == [row]
    assert read(json.dumps(FIREBASE), format="jsonl") == [FIREBASE]
    assert read('{"al": {"n": 1}, "bo": {"n": 2}}') == [{"id": "al", "n": 1}, {"id": "bo", "n": 2}]
    assert read('{"1": {"id": 1}}') == [{"id": 1}]
    assert read('{"-Na1": {"id": 1}}', id="id") == [{"id": 1}]
    assert read('{"-Na1": {"id": 1}}', types={"id": "skip"}) == [{"id": "-Na1"}]


@pytest.mark.parametrize(
    ("wrapped", "plain"),
    [
        ([{"by": {"$oid": OID}}], [{"by": OID}]),
        ({"$date": {"$numberLong": "-1500"}}, day(-1.5)),
        ({"$date": 1500}, day(1.5)),
        ({"_seconds": 1, "_nanoseconds": 500_000_000}, day(1.5)),
        ({"$numberInt": "-7"}, -7),
        ({"$numberLong": "9007199254740993"}, "9007199254740993"),
        ({"$numberDouble": "1.5"}, 1.5),
        ({"$numberDecimal": "1.10"}, "1.10"),
        (
            {"$binary": {"base64": "AAEC", "subType": "00"}},
            {"$reql_type$": "BINARY", "data": "AAEC"},
        ),
        ({"$numberDouble": "NaN"}, {"$numberDouble": "NaN"}),
        ({"$date": "soon"}, {"$date": "soon"}),
        ({"$oid": OID, "more": 1}, {"$oid": OID, "more": 1}),
    ],
)
def test_wrapped_values_become_plain_ones(wrapped, plain):
    text = json.dumps({"_id": {"$oid": OID}, "a": wrapped})
    assert read(text, id="_id") == [{"id": OID, "a": plain}]
    assert read(text, types={"a": "json"}) == [{"_id": OID, "a": wrapped}]


def test_a_type_that_is_asked_for_is_given_or_refused():
    text = '{"id": 1, "a": 1}'
    assert read(text, types={"a": "boolean"})[0]["a"] is True
    assert read('{"id": 1, "a": 1.5}', types={"a": "text"})[0]["a"] == "1.5"
    for wrong in (text, '{"id": 1, "a": {"when": 1}}'):
        with pytest.raises(SetupError, match=':1: "a" must be a date'):
            read(wrong, types={"a": "date"})
    notes = []
    assert read(json.dumps(MONGO | {"id": 1}), notes=notes) == [MONGO | {"id": 1}]
    assert '--type "at=date"' in notes[1]
    assert read(json.dumps(MONGO | {"id": 1}), id="_id", types={"id": "skip", "at": "date"}) == [
        {"id": OID, "at": day(AFTERNOON)}
    ]
