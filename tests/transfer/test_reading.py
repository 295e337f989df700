"""Files as people save them."""

import json
import unicodedata

import pytest

from horizon_py.errors import SetupError
from horizon_py.transfer import records
from tests.transfer.files import day, read

CLEAN = (
    "id,name,zip,born,pay,active\n"
    '1,"Zoë, ""Z""",01234,1990-03-25,52000.25,true\n'
    '2,"José\nPeña",29001,1985-12-01,-3,false\n'
    "3,Ann,,2001-07-14,0.5,\n"
)
ROWS = [
    {"id": 1, "name": 'Zoë, "Z"', "zip": "01234", "born": day(638323200), "pay": 52000.25}
    | {"active": True},
    {"id": 2, "name": "José\nPeña", "zip": "29001", "born": day(502243200), "pay": -3}
    | {"active": False},
    {"id": 3, "name": "Ann", "born": day(995068800), "pay": 0.5},
]


def parted_by(delimiter):
    return CLEAN.replace(",", delimiter).replace(f"Zoë{delimiter}", "Zoë,")


def with_dates(*dates):
    text = CLEAN
    for iso, other in zip(("1990-03-25", "1985-12-01", "2001-07-14"), dates, strict=True):
        text = text.replace(iso, other)
    return text


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "two marks": "\ufeff\ufeff" + CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "tabs": parted_by("\t").encode("utf-16"),
    "bars": parted_by("|"),
    "decimal commas": parted_by(";").replace(".", ","),
    "thousands": parted_by(";").replace(".", ",").replace("52000", "52.000"),
    "thousands commas": CLEAN.replace("52000.25", '"52,000.25"').replace("-3", "\u22123"),
    "excel's hint": "sep=;\r\n" + parted_by(";"),
    "title": "Staff, 2026\n\n" + CLEAN,
    "padded title": "Staff,,,,,\nExported:,2026-01-01,,,,\n,,,,,\n" + CLEAN,
    "groups above names": "Who,,,When,Job,\n" + CLEAN,
    "empty rows": CLEAN.replace("true\n", "true\n\n  \n,,,,,\n") + ",,,,,\n\n",
    "spaces": CLEAN.replace("id,name", "ID , name").replace(",Ann,", ", Ann ,"),
    "empty last column": CLEAN.replace("e\n", "e,\n").replace("5,\n", "5,,\n"),
    "capitals": CLEAN.replace("true", "TRUE").replace("false", "False"),
    "day first": with_dates("25/03/1990", "01/12/1985", "14/7/2001"),
    "month first": with_dates("3/25/1990", "12/1/1985", "7/14/2001 12:00 AM"),
    "dates in words": with_dates("25 Mar 1990", '"December 1, 1985"', "14.07.2001"),
}


@pytest.mark.parametrize("name", SAME)
def test_each_way_to_save_a_table_gives_the_same_rows(name):
    assert read(SAME[name]) == ROWS


@pytest.mark.parametrize(
    ("data", "message", "flags", "expected"),
    [
        (
            "d\n03/04/2026\n",
            ":2: .*03/04/2026.*--date-order dmy",
            {"date_order": "mdy"},
            day(1772582400),
        ),
        ("d;e\n1.234;x\n", ":2: .*1.234.*--decimal", {"decimal": "comma"}, 1234),
        ('d,e\n"1,234",x\n', ":2: .*1,234.*--decimal", {"decimal": "comma"}, 1.234),
        ("d\n1\nn/a\n", ':3: .*--null="n/a"', {"null": frozenset(["n/a"])}, 1),
        ("d,e\nkg,m\n1,2\n3,4\n5,6\n", ":2: .*--skip-lines 2", {"skip_lines": frozenset([2])}, 1),
        ("e,d\nx,1\nTotal,1\n", ":3: .*totals.*--skip-lines 3", {"skip_lines": frozenset([3])}, 1),
        ("By,Ann\n\nd,e\nx,1\n", ":1: .*--header-line 3", {"header_line": 3}, "x"),
        ("d,2025\nx,1\n", ':1: "2025".*--header-line 1', {"header_line": 1}, "x"),
        ("d\nLee, Ann\nEk, Bo\n", ":1: .*--header-line", {"delimiter": ";"}, "Lee, Ann"),
        (b"d\n" + "Привет".encode("cp1251"), ":2: .*--encoding", {"encoding": "cp1251"}, "Привет"),
        ("d\né\n".encode() + b"\xe9\n", ":3: .*not valid UTF-8", {"encoding": "cp1252"}, "Ã©"),
        ('{"d": [{"a": 1}]}', ':1: .*inside "d".*--format jsonl', {"format": "jsonl"}, [{"a": 1}]),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_flag_that_settles_it(data, message, flags, expected):
    with pytest.raises(SetupError, match=message):
        read(data)
    assert read(data, **flags)[0]["d"] == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("\n", ":1: the file is empty"),
        (b"PK\x03\x04...", ":1: this is a workbook"),
        ('a,b\n1,2\n3,"open\n4,5\n', ":3: a quoted cell"),
        ("a,b\n1,2\n3,4\n5,6,7\n", ":4: 3 cells, but the header has 2"),
        ("a,b,c\n1,2,3\nPrinted by Zoë\n", ':3: "Printed by Zoë" is not a row'),
        ("a,b\n1,2\na,b\n3,4\n", ":3: this repeats the header"),
        ("a,b,a\n1,2,3\n", ':1: the columns "a" and "a"'),
        ('[{"a": 1},\n {"a": 2}', ":2: expected a comma or ], but the file ends"),
        ('[{"a": 1},\n 2]', ":2: expected an object"),
        ('{"a": 1}\n{"a": tru}\n', ":2: this is not valid JSON"),
        ('// people\n[{"a": 1}]', ":1: .*no comments"),
        ('{"a":' * 5000, ":1: a value is too deep"),
        ('{"horizon_py_export":1}', ":1: .*without --collection"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(data, message):
    with pytest.raises(SetupError, match=message):
        read(data)


def test_a_type_comes_from_the_whole_column():
    columns = {
        "zeros": ("7", "01234"),
        "long": ("7", "9007199254740993"),
        "phone": ("7", "+4930123"),
        "house": ("7", "7a"),
        "huge": ("7", "1e999"),
        "no_day": ("2026-02-28", "2026-02-30"),
    }
    first, last = zip(*columns.values(), strict=True)
    rows = [[*columns, "ratio", "d", "e"], *[[*first, "1.234", "03/04/2026", "2"]] * 4500]
    rows.append([*last, "2", "13/04/2026", "0.5"])
    notes = []
    docs = read("".join(",".join(row) + "\n" for row in rows), notes=notes)
    typed = {"ratio": 1.234, "d": day(1775174400), "e": 2}
    assert docs[0] == dict(zip(columns, first, strict=True)) | typed
    assert [note.split('"')[1] for note in notes] == ["house", "huge", "no_day"]
    assert 'line 4502 "7a" is not a number' in notes[0]


def test_one_column_settles_how_another_is_written():
    text = "a;b;c;d\n1.234;0,5;03/04/2026;01/13/2026 1:30 pm\n"
    assert read(text, timezone="Europe/Berlin") == [
        {"a": 1234, "b": 0.5, "c": day(1772578800, "+01:00"), "d": day(1768307400, "+01:00")}
    ]


def test_types_come_from_the_shape_and_the_flags():
    shape = """{zip: string(), n: integer(), dueDate: optional(date()), ok: boolean(),
        note: string(), home: {city: any('1', '2')}, tags: anyArray(string()),
        by: any(null, date())}"""
    text = 'Key,ZIP,N,Due Date,ok,note,home.city,tags,by,junk\n5,29001,(007),,yes,,1,"[""a""]",,x\n'
    doc = {"id": "5", "zip": "29001", "n": -7, "ok": True, "note": "", "home": {"city": "1"}}
    flags = {"id": "Key", "types": {"junk": "skip", "Key": "text"}}
    assert read(text, shape, **flags) == [doc | {"tags": ["a"], "by": None}]
    with pytest.raises(SetupError, match=r':3: "n" must be a number, not "zwölf"\n.*:4: .*exactly'):
        read("n\n1\nzwölf\n9007199254740993\n", shape)
    with pytest.raises(SetupError, match='no column "m", only "n"'):
        read("n\n1\n", types={"m": "text"})
    given = {
        "zip": 29001,
        "n": "7",
        "dueDate": "1970-01-01T01:00:01.5+01:00",
        "other": "1970-01-01",
    }
    assert read(json.dumps(given), shape) == [
        given | {"zip": "29001", "n": 7, "dueDate": day(1.5, "+01:00")}
    ]


def test_json_is_streamed_in_any_layout(monkeypatch):
    monkeypatch.setattr(records, "_CHUNK", 7)
    docs = [{"id": n, "text": "é😀" * n, "deep": [{"x": None}, -1.5e10, True]} for n in range(30)]
    lines = "\r\n\r\n".join(json.dumps(doc, ensure_ascii=False) for doc in docs)
    for data in (json.dumps(docs), json.dumps(docs, indent=2).encode("utf-16"), lines):
        assert read(data, name="wrongly named.csv") == docs
    assert read("[]") == []
    assert read('[{"n": 1}, {"n": 9007199254740993}]') == [{"n": "1"}, {"n": "9007199254740993"}]


def test_quotes_that_enclose_no_cell_are_text_between_tabs():
    assert read('a\tb\n"Hi" she said\t5"\n') == [{"a": '"Hi" she said', "b": '5"'}]


def test_what_a_spreadsheet_may_have_disguised_gets_a_note():
    notes = []
    assert read("born,pay\n32957,$5\n", notes=notes) == [{"born": 32957, "pay": "$5"}]
    assert read('{"at": "2026-01-01"}', notes=notes) == [{"at": "2026-01-01"}]
    for note, words in zip(notes, ("spreadsheet's dates", "a unit", '"at=date"'), strict=True):
        assert words in note


def test_a_row_of_words_below_a_gap_is_not_taken_for_the_header():
    assert read("name,age\nAnn,\nBo,old\nCy,3\nDi,4\n")[:2] == [
        {"name": "Ann"},
        {"name": "Bo", "age": "old"},
    ]


def test_a_header_that_lacks_one_name_is_not_dropped_as_a_title():
    text = ",name,score\na,Ann,absent\nb,Bob,5\nc,Cy,6\n"
    with pytest.raises(SetupError, match=r":1: .*--header-line 2 or --header-line 1"):
        read(text)
    assert read(text, header_line=1)[0] == {"column1": "a", "name": "Ann", "score": "absent"}


@pytest.mark.parametrize(
    ("code", "number"),
    [("192.168.100.200", 192168100200), ("612.345.678", 612345678), ("12E3", 12000)],
)
def test_codes_that_could_be_numbers_are_asked_about(code, number):
    text = f"a,b\nx,{code}\n"
    with pytest.raises(SetupError, match=r':2: .*--type "b=text" or --type "b=number"'):
        read(text)
    assert [read(text, types={"b": kind})[0]["b"] for kind in ("text", "number")] == [code, number]


def test_what_a_number_would_change_stays_text():
    assert read("id,n\n1.1,1\n1.10,9007199254740993.0\n") == [
        {"id": "1.1", "n": "1"},
        {"id": "1.10", "n": "9007199254740993.0"},
    ]
    assert read("id,n\n1.5,9007199254740994.0\n") == [{"id": 1.5, "n": 2**53 + 2}]


def test_years_of_two_digits_get_a_note():
    notes = []
    assert read("a,due\nx,3/25/26\n", notes=notes) == [{"a": "x", "due": "3/25/26"}]
    assert "four digits" in notes[0]
