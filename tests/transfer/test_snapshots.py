"""An export beside a running server is of one moment, and so is a backup that can be restored."""

import asyncio
import csv
import io
import random
import subprocess
from contextlib import asynccontextmanager

import pytest

from horizon_py.engine.write.constraints.unfinished import JOBS
from horizon_py.engine.write.finishing import Finisher
from tests.cli.conftest import database, on_rethinkdb, project, store_flags  # noqa: F401
from tests.cli.test_backup import lines
from tests.engine.write.conftest import small_cascades  # noqa: F401
from tests.formats.test_upgrade import new_gateway
from tests.support.commands import environment, hz
from tests.support.server import HZ, ServerProcess, token_for
from tests.support.wire import Client, eventually

# ruff: noqa: F811

SCHEMA = """
[collections.accounts]
[collections.parents]
[collections.children]
references.parent = {to = "parents", on_delete = "cascade"}
"""
ACCOUNTS = 2200
"""More than a page of either store, and with their padding more than a pipe holds."""


def write(verb, collection, *docs):
    return {"type": verb, "options": {"collection": collection, "data": docs}}


def add(amount):
    return {"$hz_add$": amount}


@asynccontextmanager
async def writers(url):
    """Transfers, and families that come and go. Gives a list that grows with each commit."""
    admin = await Client.connect(url, token_for("admin"))
    accounts = ({"id": n, "balance": 0, "padding": "x" * 200} for n in range(ACCOUNTS))
    await admin.put("accounts", *accounts)
    commits, rng = [], random.Random(1)

    async def write_on():
        while True:
            # From the start of the collection to its end, which an export reads at other times.
            payer, payee = rng.randrange(50), ACCOUNTS - 1 - rng.randrange(50)
            n = len(commits)
            writes = [
                write("update", "accounts", {"id": payer, "balance": add(-1)}),
                write("update", "accounts", {"id": payee, "balance": add(1)}),
                write("insert", "parents", {"id": n}),
                write("insert", "children", {"parent": n}, {"parent": n}),
                write("remove", "parents", {"id": n - 5}),
            ]
            commits.append(await admin.request("transaction", writes=writes))

    writing = asyncio.create_task(write_on())
    try:
        await eventually(lambda: len(commits) > 5 or writing.done())
        yield commits
        assert not writing.done(), writing.exception()
    finally:
        writing.cancel()
        await asyncio.wait([writing])
        await admin.close()


async def slow_export(project, commits, *flags):
    """Its reader lets the pipe fill up until more has been committed, a few times over."""
    process = await asyncio.create_subprocess_exec(
        *HZ, "export", *flags, cwd=project, env=environment(), stdout=subprocess.PIPE
    )
    text = b""
    for _ in range(3):
        text += await process.stdout.readexactly(20_000)
        enough = len(commits) + 8
        await eventually(lambda enough=enough: len(commits) > enough)
    text += await process.stdout.read()
    assert await process.wait() == 0
    return text.decode("utf-8-sig")


@pytest.mark.parametrize("journal", [False, True], ids=["embedded", "journal"])
async def test_an_export_beside_writers_is_of_one_moment(project, tmp_path, journal, request):
    """Each store makes its snapshots in its own way, so this always runs on both."""
    flags = request.getfixturevalue("on_rethinkdb") if journal else []
    (project / "schema.toml").write_text(SCHEMA)
    with ServerProcess(project, "--schema-file", project / "schema.toml", *flags) as server:
        async with writers(server.url) as commits:
            backup = await slow_export(project, commits, *flags)
            one = ("--collection", "accounts", "--format", "csv")
            table = await slow_export(project, commits, *one, *flags)

    balances = [int(row["balance"]) for row in csv.DictReader(io.StringIO(table))]
    assert (len(balances), sum(balances), any(balances)) == (ACCOUNTS, 0, True)
    rows = {name: [] for name in ("accounts", "parents", "children", "users")}
    for name, doc in lines(backup)[1:-1]:
        rows[name].append(doc)
    paid = sum(doc["balance"] for doc in rows["accounts"][50:])
    assert sum(doc["balance"] for doc in rows["accounts"][:50]) == -paid
    assert [doc["id"] for doc in rows["parents"]] == list(range(paid - 5, paid))
    assert sorted(doc["parent"] for doc in rows["children"]) == sorted([*range(paid - 5, paid)] * 2)
    hz("import", "-", cwd=tmp_path, stdin=backup.encode())
    assert lines(hz("export", cwd=tmp_path)) == lines(backup)


@pytest.fixture
async def in_a_cascade(project, store_flags, small_cascades, monkeypatch):
    """A gateway whose large cascade stands still after its first part, and how to let it go on."""
    hz("schema", "apply", "-", *store_flags, cwd=project, stdin=SCHEMA.encode())
    go, step = asyncio.Event(), Finisher._step

    async def held_step(*arguments):
        await go.wait()
        return await step(*arguments)

    monkeypatch.setattr(Finisher, "_step", held_step)
    monkeypatch.setattr("horizon_py.engine.write.finishing._WAIT_SECONDS", 0)
    async with new_gateway(project, store_flags) as gateway:
        await gateway.admin.put("parents", {"id": "gone"}, {"id": "kept"})
        children = ({"id": n, "parent": "gone" if n else "kept"} for n in range(100))
        await gateway.admin.put("children", *children)
        await gateway.admin.put("parents", {"id": "gone"}, verb="remove")
        assert len(await gateway.admin.ids("children")) == 90
        yield gateway, go.set


async def is_finished(gateway, children="children"):
    async def only_one_is_left():
        return await gateway.admin.ids(children) == [0]

    return await eventually(only_one_is_left)


async def test_a_backup_in_a_large_cascade_restores_and_is_finished(
    in_a_cascade, project, store_flags, tmp_path
):
    backup = await asyncio.to_thread(hz, "export", *store_flags, cwd=project)
    header = lines(backup)[0]
    assert (header["horizon_py_export"], list(header["internal"])) == (3, [JOBS])
    flags = [*store_flags[:-1], f"{store_flags[-1]}_restored"] if store_flags else []
    # A store that exists has its rows checked against the new constraints once more.
    await asyncio.to_thread(hz, "schema", "apply", "-", *flags, cwd=tmp_path)
    await asyncio.to_thread(hz, "import", "-", *flags, cwd=tmp_path, stdin=backup.encode())
    in_a_cascade[1]()
    async with new_gateway(tmp_path, flags) as restored:
        await is_finished(restored)


@pytest.mark.parametrize("name", ["parents", "children"])
async def test_a_rename_in_a_large_cascade_leaves_no_row(in_a_cascade, project, store_flags, name):
    gateway, go = in_a_cascade
    renamed = SCHEMA.replace(name, "renamed").replace("d]\n", f'd]\nrenamed_from = "{name}"\n')
    apply = ("schema", "apply", "-", *store_flags)
    await asyncio.to_thread(hz, *apply, cwd=project, stdin=renamed.encode())
    await eventually(lambda: "renamed" in gateway.engine.catalog.metadata.collections)
    go()
    await is_finished(gateway, "renamed" if name == "children" else "children")
