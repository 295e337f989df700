"""`hz export` and `hz import`."""

import json

import aiohttp
import pytest

from tests.support.commands import hz
from tests.support.server import ROOT, ServerProcess, token_for
from tests.support.wire import Client, WireError

TIME = {"$reql_type$": "TIME", "epoch_time": 1.25, "timezone": "-07:00"}
DOCS = [
    {"id": TIME, "binary": {"$reql_type$": "BINARY", "data": "AAEC"}},
    {"id": [1, "a"], "text": "é\0\n\u2028😀", "numbers": [0.1, -1e300, 2**53], "none": None},
    {"id": True, "deep": {"a": {"b": [{}, []]}}},
    *({"id": n} for n in range(1200)),
]


def lines(text):
    return [json.loads(line) for line in text.split("\n") if line]


async def log_in(url, route):
    account = {"username": "ann", "password": "a long password"}
    async with (
        aiohttp.ClientSession() as http,
        http.post(f"{url}/horizon/{route}", json=account) as reply,
    ):
        return (await reply.json())["id"]


async def test_to_rethinkdb_and_back_loses_nothing(project, tmp_path, on_rethinkdb):
    flags = ["--schema-file", ROOT / "schemas/chat.toml", "--allow-passwords"]
    with ServerProcess(project, *flags) as server:
        admin = await Client.connect(server.url, token_for("admin"))
        await admin.put("messages", *DOCS)
        await admin.put("messages", {"id": 1, "edited": True})
        await admin.close()
        ann = await log_in(server.url, "signup")
        hz("export", "-o", "first", cwd=project)
        assert "in use" in hz("import", "first", cwd=project, fails=True)
    first = lines((project / "first").read_text())
    names = [entry[0] for entry in first[1:-1]]
    assert (names.count("messages"), names.count("users")) == (len(DOCS), 2)
    assert (project / "first").stat().st_mode & 0o777 == 0o600

    hz("import", "first", *on_rethinkdb, cwd=project)
    second = hz("export", *on_rethinkdb, cwd=project)
    (tmp_path / "back").mkdir()
    hz("import", "back", "-", cwd=tmp_path, stdin=second.encode())
    assert lines(second) == lines(hz("export", "back", cwd=tmp_path)) == first
    with ServerProcess(project, "--allow-passwords", *on_rethinkdb) as server:
        assert await log_in(server.url, "login") == ann


def test_a_restore_does_not_bring_a_deleted_admin_back(project, store_flags):
    header = {"horizon_py_export": 1, "collections": {"users": []}, "groups": [], "options": {}}
    entries = [header, ["users", {"id": "boss", "groups": ["admin"]}], {"documents": 1}]
    (project / "backup").write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    hz("import", "backup", *store_flags, cwd=project)
    assert lines(hz("export", *store_flags, cwd=project))[1:] == entries[1:]
    hz("schema", "apply", "-", cwd=project.parent)
    hz("import", project / "backup", cwd=project.parent)
    assert '"id":"admin"' in hz("export", cwd=project.parent).partition("\n")[2]


def test_an_export_goes_through_a_link(project):
    hz("schema", "apply", "-", cwd=project)
    (project / "latest").symlink_to("monday")
    hz("export", "-o", "latest", cwd=project)
    assert (project / "latest").is_symlink()
    assert lines((project / "monday").read_text())[-1] == {"documents": 1}


def test_import_checks_first_and_overwrites_only_by_force(project):
    def load(*entries, **options):
        text = "".join(json.dumps(entry) + "\n" for entry in entries)
        force = ["--force"] if options.pop("force", False) else []
        return hz("import", *force, "-", cwd=project, stdin=text.encode(), **options)

    header = {"horizon_py_export": 1, "collections": {"c": []}, "groups": [], "options": {}}
    one, other, end = ["c", {"id": 1}], ["c", {"id": 1, "x": 1}], {"documents": 1}
    assert "cut short" in load(header, one, fails=True)
    assert "newer" in load(header | {"horizon_py_export": 4}, end, fails=True)
    assert "-:3: " in load(header, one, ["c", {"id": None}], {"documents": 2}, fails=True)
    assert not (project / ".hz/data.sqlite").exists()
    load(header, one, end)
    load(header, one, end)
    assert "another document 1" in load(header, other, end, fails=True)
    assert "other rules" in load(header | {"groups": [{"id": "g"}]}, one, end, fails=True)
    assert one in lines(hz("export", cwd=project))
    load(header, other, end, force=True)
    assert other in lines(hz("export", cwd=project))


def test_an_export_opens_after_it_was_saved_again(project):
    header = {"horizon_py_export": 1, "collections": {"c": []}, "groups": [], "options": {}}
    entries = [header, ["c", {"id": "é\u2028😀", "text": "a\r\nb"}], {"documents": 1}]
    text = "".join(json.dumps(entry, ensure_ascii=False) + "\r\n" for entry in entries)
    for encoding in ("utf-16", "utf-8-sig"):
        hz("import", "-", cwd=project, stdin=text.encode(encoding))
    assert entries[1] in lines(hz("export", cwd=project))
    other = text.replace('"text"', '"else"').encode("utf-16-be")
    assert 'another document "é' in hz("import", "-", cwd=project, stdin=other, fails=True)


def test_a_restore_is_bound_by_its_constraints_unless_told_otherwise(project, tmp_path):
    schema = b'[collections.a]\n[collections.b]\nreferences.a = {to = "a"}'
    hz("schema", "apply", "-", cwd=project, stdin=schema)
    header, *entries, _ = lines(hz("export", cwd=project))
    entries += [["b", {"id": 1, "a": 1}], ["b", {"id": 2, "a": 2}], ["a", {"id": 1}]]
    text = "\n".join(map(json.dumps, [header, *entries, {"documents": len(entries)}])).encode()
    error = hz("import", "-", cwd=tmp_path, stdin=text, fails=True)
    assert error.startswith('Error: -:4: "a" is 2, which is no id in a\nNothing was imported.')
    assert not (tmp_path / ".hz").exists()
    assert "Imported 4" in hz("import", "--as-is", "-", cwd=tmp_path, stdin=text)


def test_a_restore_names_what_stays_and_removes_it_only_if_exact(project, store_flags):
    def run(*arguments, stdin=""):
        return hz(*arguments, *store_flags, cwd=project, stdin=stdin.encode())

    def backup(collections, *entries):
        header = {"horizon_py_export": 1, "collections": collections, "groups": [], "options": {}}
        return "\n".join(map(json.dumps, [header, *entries, {"documents": len(entries)}]))

    by_a, by_b, ann = [["a"]], [["b"]], ["users", {"id": "ann"}]
    monday = backup({"c": [by_a], "users": []}, ["c", {"id": 1, "a": 1}], ann)
    friday = backup(
        {"c": [by_a, by_b], "later": [], "users": []},
        *(["c", {"id": n, "a": 2}] for n in range(1, 9)),
        *(["later", {"id": TIME}], ann, ["users", {"id": "bo"}], ["hz_users_auth", {"id": "bo"}]),
    )
    assert "+ index" in run("import", "-", stdin=friday)
    said = run("import", "-", "--force", stdin=monday)
    assert "+ index" not in said
    leftovers = said.partition("stays in the store, unless you pass --exact:\n")[2]
    assert [line.strip()[:40] for line in leftovers.splitlines()] == [
        "7 rows of c: 2, 3, 4, 5, 6, ...",
        '1 row of hz_users_auth: "bo"',
        '1 row of later: {"$reql_type$": "TIME", ',
        '1 row of users: "bo"',
        'the index c [["b"]]',
        "the collection later",
    ]
    said = run("import", "-", "--exact", "--dry-run", stdin=monday)
    assert said.endswith(f"Would remove what the file lacks:\n{leftovers}")
    assert run("import", "-", "--exact", stdin=monday).endswith(leftovers)
    *same, (_, removal), _ = lines(run("export"))
    assert same == lines(monday)[:-1]
    assert (removal["user_id"], "removed_at" in removal) == ("bo", True)
    assert "lacks" not in run("import", "-", "--exact", stdin=monday)


async def test_an_exact_restore_ends_the_tokens_of_those_it_removes(project):
    hz("schema", "apply", "-", cwd=project)
    hz("export", "-o", "backup", cwd=project)
    add_bo = {"cwd": project, "stdin": b'{"id": "bo", "groups": ["default"]}'}
    hz("import", "-", "--collection", "users", **add_bo)
    token = token_for("bo")
    with ServerProcess(project) as server:
        await (await Client.connect(server.url, token)).close()
    hz("import", "backup", "--exact", cwd=project)
    hz("import", "-", "--collection", "users", **add_bo)
    with ServerProcess(project) as server, pytest.raises(WireError, match="login has ended"):
        await Client.connect(server.url, token)


def test_an_exact_restore_counts_on_no_row_that_it_removes(project):
    schema = '[collections.a]\nunique = [["name"]]\nreferences.boss = {to = "a"}'
    hz("schema", "apply", "-", cwd=project, stdin=schema.encode())
    header, *users, _ = lines(hz("export", cwd=project))
    hz("import", "-", "--collection", "a", cwd=project, stdin=b"id,name\n1,Ann\n")

    def restore(doc, flag, fails=False):
        entries = [header, *users, ["a", doc], {"documents": len(users) + 1}]
        text = "\n".join(map(json.dumps, entries))
        return hz("import", "-", flag, cwd=project, stdin=text.encode(), fails=fails)

    assert "which is no id in a" in restore({"id": 2, "boss": 1}, "--exact", fails=True)
    assert "must be unique" in restore({"id": 2, "name": "Ann"}, "--force", fails=True)
    assert "1 row of a: 1" in restore({"id": 2, "name": "Ann"}, "--exact")
