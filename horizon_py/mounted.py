"""What `horizon_py.mount` makes: `hz serve` without the process and the ports."""

import asyncio
import difflib
import logging
import os
import time
from collections.abc import AsyncIterator, Container, Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from horizon_py.api.errors import error_for
from horizon_py.api.queries import Database
from horizon_py.api.values import from_wire
from horizon_py.cli.serving import follow_files
from horizon_py.cli.start_schema import StartSchema
from horizon_py.cli.stores import make_store
from horizon_py.config.hosts import is_loopback
from horizon_py.config.load import load_settings
from horizon_py.config.options import OPTIONS
from horizon_py.config.secret import add_secret
from horizon_py.config.settings import Settings
from horizon_py.engine.write.trusted import TRUSTED
from horizon_py.errors import Code, HorizonError, SetupError
from horizon_py.functions.local import Agent
from horizon_py.functions.project import functions_file, left_out
from horizon_py.gateway.admins import bearer_token
from horizon_py.gateway.server import Server
from horizon_py.store.base import NotInitialised, StoreInUse

log = logging.getLogger(__name__)

_OF_THE_APP = ("bind", "port", "secure", "key_file", "cert_file", "workers", "open")
_HANDOVER_SECONDS = 60
"""Twice the time that gunicorn gives an old worker to finish."""
_HANDOVER_POLL = 0.05


class MountedGateway:
    """A gateway whose routes and life belong to another application."""

    def __init__(
        self, app: web.Application, project: str | os.PathLike[str], options: Mapping[str, Any]
    ) -> None:
        self._settings = settings = _settings(Path(project), dict(options))
        self._schema = StartSchema(settings)
        self._store = make_store(settings, owner=True)
        self._server = Server(settings, self._store)
        self._agent = Agent(self._server.engine, TRUSTED)
        self.admin = Database(self._agent)
        others = len(app.router.resources())
        self._server.add_routes(app)
        if settings.dev and not settings.permissions:
            added = list(app.router.resources())[others:]
            ours = {one for one in added if one.canonical.startswith("/horizon")}
            app.middlewares.append(_loopback_only(ours))
        app.cleanup_ctx.append(self._life)
        app.on_shutdown.append(self._close_sockets)

    async def user(self, token: str | web.Request) -> dict[str, Any]:
        given = bearer_token(token) if isinstance(token, web.Request) else token
        if not given:
            raise error_for(Code.BAD_TOKEN, "This needs a user's token.")
        try:
            principal = await self._server.principal_of(given)
        except HorizonError as error:
            raise error_for(error.code, error.message, error.retry) from None
        if principal.user is None:
            raise error_for(Code.BAD_TOKEN, "This is a visitor's token, which names no user.")
        user: dict[str, Any] = from_wire(msgspec.json.decode(principal.context))
        return user

    async def _life(self, app: web.Application) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._store.close)
            stack.push_async_callback(self._server.stop)
            stack.callback(
                self._agent.end, HorizonError(Code.SHUTTING_DOWN, "The app has stopped.")
            )
            if not self._settings.permissions:
                log.warning("No rules are enforced: every client may read and write everything.")
            for stray in left_out(self._server.functions.project, functions_file(self._settings)):
                log.warning("%s does not run: the functions file does not import it.", stray)
            if not self._settings.rdb_hosts:
                await self._wait_for_embedded_store()
            self._server.begin(partial(self._schema.apply, self._store))
            await self._server.wait_ready()
            self._server.engine.tasks.start(
                follow_files(self._settings, self._schema, self._server)
            )
            yield

    async def _wait_for_embedded_store(self) -> None:
        """On a reload, a process manager starts the new process before it stops the old one."""
        deadline = None
        while True:
            try:
                with suppress(NotInitialised):  # The start makes it, or says why not.
                    await self._store.open(create=False)
                return
            except StoreInUse:
                if deadline is None:
                    deadline = time.monotonic() + _HANDOVER_SECONDS
                    log.warning(
                        "Waiting up to %d s for another process to let go of %s. Only one at a "
                        "time can serve it, so run one worker, or use RethinkDB.",
                        _HANDOVER_SECONDS,
                        self._store.description,
                    )
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(_HANDOVER_POLL)

    async def _close_sockets(self, app: web.Application) -> None:
        await self._server.close_sockets()


def _loopback_only(resources: Container[object]) -> Middleware:
    """The application chooses where it listens, so dev mode has to look at who is asking.

    It goes by the routes, since their paths get a prefix in a sub-application.
    """

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.match_info.route.resource in resources and not is_loopback(request.remote or ""):
            text = "Dev mode enforces no rules, so it serves loopback only.\n"
            raise web.HTTPForbidden(text=text)
        return await handler(request)

    return guard


def _settings(project: Path, options: dict[str, Any]) -> Settings:
    dev, create_secret = options.pop("dev", False), options.pop("create_secret", False)
    if type(dev) is not bool or type(create_secret) is not bool:
        raise TypeError("mount() takes True or False for dev and create_secret")
    for name in options:
        if name in _OF_THE_APP:
            raise TypeError(f"mount() takes no {name}: the application runs the server")
        if name not in OPTIONS:
            close = difflib.get_close_matches(name, OPTIONS, n=1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise TypeError(f"mount() has no option {name}.{hint}")
    flags = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in options.items()}
    settings = load_settings(project, flags, dev=dev)
    if settings.start_rethinkdb:
        raise SetupError("mount() starts no RethinkDB. Run one, and name it with `connect`.")
    if not flags.get("serve_static"):
        # The application's other paths are its own, whatever `hz serve` would do with them.
        settings = replace(settings, serve_static=None)
    if settings.token_secret is None and (dev or create_secret):
        settings = replace(settings, token_secret=add_secret(settings.project_path))
    return settings
