"""One gateway process, from its start to the signal that stops it."""

import asyncio
import gc
import logging
import os
import resource
import shlex
import shutil
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import click

from horizon_py.cli.start_schema import StartSchema
from horizon_py.cli.stores import make_store
from horizon_py.config.settings import Settings
from horizon_py.gateway.server import Server
from horizon_py.store.base import Store

log = logging.getLogger(__name__)

_MOST_FILES = 1_048_576
_SPARE_FILES = 100
"""For the store, the validators' workers, static files and plain HTTP requests."""


class Announcer:
    """What start-up says."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._urls: list[str] = []

    def store(self, store: Store) -> None:
        click.echo(f"Store: {store.description}")

    def listening(self, urls: list[str]) -> None:
        self._urls = urls
        for url in urls:
            click.echo(f"App available at {url}")
        if self._settings.console:
            click.echo(f"Console at {urls[0]}/horizon/console")
            if not self._settings.dev:
                click.echo(f"  It asks for a token: {_token_command(self._settings)}")

    def ready(self) -> None:
        click.echo("Horizon ready for connections")
        if self._settings.open and self._settings.serve_static:
            click.launch(self._urls[0].replace("//0.0.0.0", "//localhost"))


def _token_command(settings: Settings) -> str:
    """As it can be typed from here, also when the virtual environment of `hz` is not active."""
    by_path = os.path.basename(sys.argv[0]) == "hz" and not shutil.which("hz")
    command = f"{shlex.quote(os.path.abspath(sys.argv[0])) if by_path else 'hz'} make-token admin"
    folder = os.path.relpath(settings.project_path)
    return command if folder == "." else f"(cd {shlex.quote(folder)} && {command})"


def stop_signal() -> asyncio.Event:
    stopping = asyncio.Event()
    under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    for number in (signal.SIGTERM, signal.SIGINT, *([] if under_nohup else [signal.SIGHUP])):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    return stopping


async def until(stopping: asyncio.Event, work: Coroutine[Any, Any, object]) -> None:
    """Do the work, but give it up once `stopping` is set."""
    tasks = [asyncio.create_task(work), asyncio.create_task(stopping.wait())]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    if not tasks[0].cancelled():
        tasks[0].result()


async def serve_here(
    settings: Settings,
    stopping: asyncio.Event,
    announcer: Announcer,
    gate: Callable[[], Awaitable[None]] | None = None,
) -> None:
    """A worker shares its port, and has a `gate` to pass before it serves."""
    _tune_process()
    schema = StartSchema(settings)
    store = make_store(settings, owner=True)
    server = Server(settings, store, reuse_port=gate is not None)
    announcer.store(store)

    async def serve() -> None:
        await server.wait_ready()
        gc.freeze()
        announcer.ready()
        await follow_files(settings, schema, server)

    try:
        await server.start(gate or partial(schema.apply, store))
        announcer.listening(server.urls)
        await until(stopping, serve())
        await stopping.wait()
    finally:
        await server.stop()
        await store.close()


async def follow_files(settings: Settings, schema: StartSchema, server: Server) -> None:
    """What dev mode does whenever a file is saved."""
    if settings.dev:
        from horizon_py.cli.types import keep_fresh

        server.engine.tasks.start(keep_fresh(settings, lambda: server.functions.project))
    await schema.follow(server.engine.store)


def within_open_files(settings: Settings) -> Settings:
    """Raise the limit of open files, which workers inherit, and keep sockets from using it up."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
    if soft == resource.RLIM_INFINITY:
        return settings
    with suppress(ValueError, OSError):  # macOS has a lower ceiling than it reports.
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
        soft = max(soft, wanted)
    room = max(soft - _SPARE_FILES, soft // 2)
    if room >= settings.limits.max_connections:
        return settings
    log.log(
        logging.WARNING if room < settings.limits.max_connections // 2 else logging.INFO,
        "The limit of %s open files allows %s connections%s, and max_connections is %s. For more, "
        "raise the hard limit: `ulimit -Hn`, systemd's LimitNOFILE or Docker's ulimits.",
        *(soft, room, " for each worker" * (settings.workers > 1), settings.limits.max_connections),
    )
    return replace(settings, limits=replace(settings.limits, max_connections=room))


def _tune_process() -> None:
    # Requests make many objects and no cycles, but each closed socket leaves some.
    gc.set_threshold(20_000, 0, 20)
    # The embedded store's threads need the GIL thrice a statement, and would wait 5 ms each time.
    sys.setswitchinterval(0.0001)
