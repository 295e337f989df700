"""horizon-py on either store, and Horizon 2.0."""

import asyncio
import base64
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec
from rethinkdb import RethinkDB

from bench.datasets import Dataset
from bench.job import PROJECT, Endpoint
from bench.programs import find_program
from bench.targets.process import free_port, run_command, serving
from bench.targets.schema import schema_toml
from bench.tasks import Doc
from horizon_py.store.base import Change
from horizon_py.store.sqlite.store import SqliteStore

_HZ = (sys.executable, "-m", "horizon_py.cli.main")
_READY = "Horizon ready for connections"
_SEED_BATCH = 5_000


class HorizonTarget:
    def __init__(self, name: str) -> None:
        self._ours = name != "horizon"
        self._embedded = name == "sqlite"

    @property
    def _hz(self) -> tuple[str, ...]:
        return _HZ if self._ours else (find_program("node"), find_program("horizon"))

    def seed(self, folder: Path, dataset: Dataset, secret: str) -> None:
        """Applies the schema as an operator would, then puts the rows straight into the store."""
        (folder / ".hz").mkdir()
        (folder / "schema.toml").write_text(schema_toml(dataset))
        if dataset.access == "shop":
            shutil.copy(Path(__file__).with_name("shop.py"), folder / ".hz" / "functions.py")
        apply = [*self._hz, "schema", "apply", *(["."] if self._ours else []), "schema.toml"]
        if self._embedded:
            run_command(apply, folder)
            asyncio.run(_fill_embedded(folder / ".hz" / "data.sqlite", dataset))
            return
        with _rethinkdb(folder, seeding=True) as (_, port):
            run_command([*apply, *_database_options(port)], folder)
            r = RethinkDB()
            with r.connect("127.0.0.1", port, db=PROJECT) as connection:
                for name, rows in _batches(dataset):
                    text = msgspec.json.encode(rows).decode()
                    r.table(name).insert(r.json(text), durability="soft").run(connection)
                r.table_list().for_each(lambda name: r.table(name).sync()).run(connection)

    @contextmanager
    def serve(self, folder: Path, secret: str) -> Iterator[Endpoint]:
        secret = base64.b64encode(secret.encode()).decode()
        with ExitStack() as stack:
            database_pid, database_port, options = None, None, []
            if not self._embedded:
                database_pid, database_port = stack.enter_context(_rethinkdb(folder, seeding=False))
                options = _database_options(database_port)
            port = free_port()
            options += ["--bind", "127.0.0.1", "--port", str(port), "--secure", "no"]
            command = [*self._hz, "serve", str(folder), *options, "--token-secret", secret]
            pid = stack.enter_context(serving(command, folder / "gateway.log", _READY, keep=False))
            yield Endpoint(
                "horizon", port, secret, pid, database_pid, database_port, not self._ours
            )


def _database_options(port: int) -> list[str]:
    return ["--connect", f"127.0.0.1:{port}", "--project-name", PROJECT]


@contextmanager
def _rethinkdb(folder: Path, *, seeding: bool) -> Iterator[tuple[int, int]]:
    port = free_port()
    command = [find_program("rethinkdb"), "--directory", "database", "--cache-size", "1024"]
    command += ["--bind", "127.0.0.1", "--driver-port", str(port), "--cluster-port", "0"]
    command += ["--no-update-check", "--no-http-admin"]
    with serving(command, folder / "database.log", "Server ready", keep=seeding) as pid:
        if not seeding:
            r = RethinkDB()
            with r.connect("127.0.0.1", port) as connection:
                r.db(PROJECT).wait(timeout=60).run(connection)
        yield pid, port


def _batches(dataset: Dataset) -> Iterator[tuple[str, list[Doc]]]:
    users = [user | {"groups": ["default", "authenticated"]} for user in dataset.accounts()]
    for name, rows in ({"users": users} | dataset.tables()).items():
        for start in range(0, len(rows), _SEED_BATCH):
            batch = msgspec.to_builtins(rows[start : start + _SEED_BATCH])
            yield name, [row | {"$hz_v$": 0} for row in batch]


async def _fill_embedded(file: Path, dataset: Dataset) -> None:
    store = SqliteStore(file, owner=True)
    await store.open(create=False)
    try:
        for name, rows in _batches(dataset):
            await store.commit(name, [Change(None, row) for row in rows])
    finally:
        await store.close()


def time_dev_start(folder: Path) -> float:
    """Seconds from launching `hz serve --dev` in a new project until it says that it is ready."""
    run_command([*_HZ, "init", "app"], folder)
    command = [*_HZ, "serve", "--dev", "--bind", "127.0.0.1", "--port", str(free_port())]
    started = time.perf_counter()
    with serving(command, folder / "app" / "gateway.log", _READY, keep=False):
        return time.perf_counter() - started
