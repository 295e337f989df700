"""Rules get a newer format just when the releases that knew only older ones would misread them."""

import json
import subprocess
import sys

import pytest

from tests.designs.building import rule
from tests.formats.releases import source_of
from tests.schema.planning import applied
from tests.support.commands import environment, hz

RELEASES = {1: "bc8513f", 2: "f12a318"}
"""By the newest format that each knows."""
HEAD = '[collections.t]\nindexes = ["a"]\n'
READ, WRITE = "collection('t').anyRead()", "collection('t').anyWrite()"
OLD = [
    "",
    rule("r", READ, where="exists('t', {a: outer('id'), b: not(like(claim('x')))})", hide=["b"]),
    rule("r", READ, aggregate=True, limit=0, validator="() => true"),
    rule("r", "collection('t').order(any(), any()).after(any()).limit(5).watch()"),
    rule("r", WRITE, set="{at: now(), by: user('name')}", on=["create"]),
    rule("r", WRITE, deny=True, check="{a: gt(1)}"),
]
NEW = [
    'shape = "{a: any()}"',
    'unique = [["a"]]',
    'references.a = {to = "t"}',
    '[conditions]\nmine = "{a: userId()}"',
    rule("r", READ, aggregate=["count"]),
    rule("r", READ, deny=True, validator="() => true"),
    rule("r", WRITE, where="{a: 1}", message="No."),
    rule("r", WRITE, set="{by: login('name')}"),
    rule("r", WRITE, check="{a: old('a')}"),
    *(
        rule("r", READ, where=where)
        for where in (
            "{a: lt(now())}",
            "caller({plan: 'pro'})",
            "{a: field('b')}",
            "{a: at(userId(), 1)}",
            "{a: matches('x')}",
        )
    ),
    *(
        rule("r", template)
        for template in (
            "call('f')",
            "collection('t').store({a: string()})",
            "collection('t').store({a: optional(1)})",
            "collection('t').filter({a: 1})",
            "collection('t').order('a', 'ascending', {missing: 'last'})",
        )
    ),
]
NEWEST = ["transactions = true\n" + HEAD, HEAD + rule("r", WRITE, set="{until: now(600)}")]
PARSE_EACH = """
import json, sys
from horizon_py.schema.file import parse_schema
for text in json.load(sys.stdin):
    try:
        print(bool(parse_schema(text, "schema.toml", None)))
    except Exception:
        print(False)
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """`release(format, *arguments)` runs Python on the source of that format's release."""
    sources = {number: source_of(commit, tmp_path_factory) for number, commit in RELEASES.items()}
    return lambda number, *arguments, stdin="": subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=sources[number],
        env=environment(),
        input=stdin,
        capture_output=True,
        text=True,
    )


def test_the_stamp():
    assert [text for text in OLD if applied(HEAD + text).rules.format != 1] == []
    assert [text for text in NEW if applied(HEAD + text).rules.format != 2] == []
    assert [text for text in NEWEST if applied(text).rules.format != 3] == []


@pytest.mark.parametrize(("number", "known"), [(1, len(OLD)), (2, len(OLD + NEW))])
def test_a_release_knows_the_rules_of_its_format_and_no_newer(release, number, known):
    texts = [HEAD + text for text in OLD + NEW] + NEWEST
    done = release(number, "-c", PARSE_EACH, stdin=json.dumps(texts))
    assert done.stdout.split() == ["True"] * known + ["False"] * len(texts[known:]), done.stderr


def test_a_release_refuses_rethinkdb_once_the_rules_are_beyond_it(release, tmp_path, rethinkdb):
    flags = ["--project-name", "formats", "--connect", f"127.0.0.1:{rethinkdb.port}"]
    save = ("-m", "horizon_py.cli.main", "schema", "save", tmp_path, "-o", "-", *flags)
    # `unique` is in format 2, but its locks have changed.
    for text, knows, refuses in ((OLD[1], 1, None), (NEW[0], 2, 1), (NEW[1], None, 2)):
        hz("schema", "apply", "-", *flags, cwd=tmp_path, stdin=(HEAD + text).encode())
        if knows:
            saved = release(knows, *save)
            assert "[[collections.t.indexes]]" in saved.stdout, saved.stderr
        if refuses:
            refused = release(refuses, *save)
            assert refused.returncode == 1 and "newer" in refused.stderr


def test_the_releases_refuse_a_new_embedded_store(release, tmp_path):
    hz("schema", "apply", "-", cwd=tmp_path, stdin=HEAD.encode())
    for number in RELEASES:
        refused = release(number, "-m", "horizon_py.cli.main", "schema", "save", tmp_path)
        assert refused.returncode == 1 and "format 3, which is newer" in refused.stderr
