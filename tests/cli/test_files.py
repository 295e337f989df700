"""`hz import` and `hz export` for one collection, and `hz compact`."""

import asyncio
import sqlite3
from contextlib import closing

from tests.support.commands import hz
from tests.support.server import ServerProcess, token_for
from tests.support.wire import Client, eventually

SCHEMA = b"""
[collections.people]
shape = "{name: string(), zip: string(), born: date()}"
unique = [["name"]]
"""
PEOPLE = "Personal\n\nID;Name;Zip;Born\n1;Zoë;29001;03/04/2026\n2;=Bo;1;04/04/2026\n"


async def test_a_file_reaches_the_watchers_of_a_running_server(project, store_flags):
    def run(*arguments, **options):
        return asyncio.to_thread(hz, *arguments, *store_flags, cwd=project, **options)

    (project / "people.csv").write_bytes(PEOPLE.encode("cp1252"))
    load = ("import", "people.csv", "--collection", "people")
    await run("schema", "apply", "-", stdin=SCHEMA)
    with ServerProcess(project, *store_flags) as server:
        admin = await Client.connect(server.url, token_for("admin"))
        watch = await admin.watch("people")
        assert 'people.csv:4: "03/04/2026"' in await run(*load, fails=True)
        shown = await run(*load, "--date-order", "dmy", "--dry-run")
        assert '"zip"   text (declared)' in shown
        assert '{"id": 1, "name": "Zoë", "zip": "29001"' in shown
        assert await admin.fetch("people") == []
        assert "Imported 2 new rows into people." in await run(*load, "--date-order", "dmy")
        await eventually(lambda: len(watch.rows) == 2)
        await admin.close()
    await run("export", "--collection", "people", "-o", "out.CSV")
    assert (project / "out.CSV").read_text("utf-8-sig").splitlines() == [
        "id,name,zip,born",
        "1,Zoë,29001,2026-04-03T00:00:00Z",
        "2,'=Bo,1,2026-04-04T00:00:00Z",
    ]


def test_mistakes_make_no_store(project):
    (project / "a.csv").write_text("a\n1\n")
    for arguments, words in (
        (["a.csv"], "name their collection with --collection"),
        (["a.csv", "--decimal", "comma"], "go with --collection"),
        (["a.csv", "--collection", "t", "--type", "a"], "COLUMN=TYPE"),
        (["a.csv", "--collection", "t", "--timezone", "../x"], "Europe/Berlin"),
        (["a.csv", "--collection", "t", "--encoding", "hex"], "--encoding takes"),
    ):
        assert words in hz("import", *arguments, cwd=project, fails=True)
    assert "new collection t" in hz(
        "import", "a.csv", "--collection", "t", "--dry-run", cwd=project
    )
    assert not (project / ".hz/data.sqlite").exists()


async def test_the_embedded_file_shrinks_beside_a_server(project):
    text = "id,text\n" + "".join(f"{n},{'x' * 5000}\n" for n in range(1000))
    hz("import", "-", "--collection", "t", cwd=project, stdin=text.encode())
    path = project / ".hz/data.sqlite"
    with ServerProcess(project) as server:
        admin = await Client.connect(server.url, token_for("admin"))
        await admin.write("remove", "t", *({"id": n} for n in range(1, 1000)))
        watch = await admin.watch("t")
        assert path.stat().st_size > 5_000_000
        assert "to 0.1 MB" in hz("compact", cwd=project)
        await admin.put("t", {"id": "after"})
        await watch.shows([0, "after"])
        await admin.close()
    assert path.stat().st_size < 200_000
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (3,)
