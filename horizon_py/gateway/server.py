"""The HTTP server: its routes, and its start and stop."""

from collections.abc import Awaitable, Callable

from aiohttp import hdrs, web

from horizon_py.auth.authenticator import Authenticator
from horizon_py.config.settings import Settings
from horizon_py.engine.engine import Engine
from horizon_py.functions.reloading import FunctionsFile
from horizon_py.functions.runtime import Runtime
from horizon_py.gateway.admins import require_admin, sign_in
from horizon_py.gateway.console import Console
from horizon_py.gateway.dispatch import Counts
from horizon_py.gateway.listener import Listener
from horizon_py.gateway.peers import Peers
from horizon_py.gateway.session import Shared
from horizon_py.gateway.single_requests import SingleRequests
from horizon_py.gateway.sockets import Sockets
from horizon_py.rules.model.principal import Principal
from horizon_py.ruletools.check.start_up import SchemaWarnings
from horizon_py.ruletools.suggest.recorder import Recorder
from horizon_py.store.base import Store
from horizon_py.web.routes import add_routes


class Server:
    """One gateway: an engine, the project's functions, and the routes that lead to them."""

    def __init__(self, settings: Settings, store: Store, *, reuse_port: bool = False) -> None:
        self._settings = settings
        self._reuse_port = reuse_port
        self._peers = Peers(settings)
        self.engine = Engine(store, settings)
        self._functions_file = FunctionsFile(settings)
        self.functions = Runtime(self.engine)
        self.functions.install(self._functions_file.project)
        authenticator = Authenticator(settings, self.engine, self._peers.address)
        self._shared = Shared(self.engine, authenticator, Counts(), self.functions)
        self._sockets = Sockets(self._shared, settings, self._peers)
        self._recorder = Recorder(self.engine, settings.project_path)
        self._schema_warnings = SchemaWarnings(settings, self.engine.catalog, self.functions)
        self._listener: Listener | None = None
        self.urls: list[str] = []

    async def start(self, prepare: Callable[[], Awaitable[None]] | None = None) -> None:
        """Listen at once. Websockets are accepted when the store is there and `prepare` has run."""
        app = web.Application()
        self.add_routes(app)
        self._listener = Listener(app, self._settings, reuse_port=self._reuse_port)
        self.urls = await self._listener.start()
        self.begin(prepare)

    def begin(self, prepare: Callable[[], Awaitable[None]] | None = None) -> None:
        """`start` without the ports, for an application that has its own."""
        self.engine.start(prepare)
        self._shared.authenticator.start()
        if self._settings.dev:
            self._recorder.start()
            self.engine.tasks.start(self._functions_file.follow(self.functions))
            self.engine.tasks.start(self._schema_warnings.follow())

    async def wait_ready(self) -> None:
        await self.engine.wait_ready()
        self._schema_warnings.tell()

    async def close_sockets(self) -> None:
        """Take no more requests, answer those that are running, and tell each client why."""
        await self._sockets.stop()

    async def stop(self) -> None:
        await self.close_sockets()
        listener, self._listener = self._listener, None
        if listener is not None:
            await listener.stop()
        await self.functions.stop()
        await self._shared.authenticator.close()
        await self._recorder.stop()
        await self.engine.stop()

    async def principal_of(self, token: str) -> Principal:
        """Whose token this is now. Raises `HorizonError`."""
        caller = await sign_in(self._shared, token)
        self.engine.callers.sign_out(caller)
        return caller.principal

    def add_routes(self, app: web.Application) -> None:
        """Everything under /horizon, and then the static folder if there is one."""
        single = SingleRequests(self._shared, self._sockets, self._peers)
        others = len(app.router.resources())
        app.on_response_prepare.append(self._add_headers)
        app.router.add_get("/horizon", self._sockets.handle, allow_head=False)
        app.router.add_get("/horizon/healthz", self._health)
        app.router.add_get("/horizon/readyz", self._readiness)
        app.router.add_get("/horizon/metrics", self._metrics)
        app.router.add_post("/horizon/request", single.handle)
        self._shared.authenticator.add_routes(app)
        added = {resource.canonical for resource in list(app.router.resources())[others:]}
        for path in sorted(filter(_is_for_other_origins, added)):
            app.router.add_options(path, self._preflight)
        if self._settings.console:
            Console(self._settings, self._shared, self._sockets).add_routes(app)
        add_routes(app, self._settings)

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        if _is_for_other_origins(request.path):
            for name, value in self._peers.cors_headers(request).items():
                response.headers.add(name, value)

    async def _preflight(self, request: web.Request) -> web.Response:
        headers = {
            hdrs.ACCESS_CONTROL_ALLOW_METHODS: "GET, POST",
            # The stock client's ajax call sends X-Requested-With.
            hdrs.ACCESS_CONTROL_ALLOW_HEADERS: "Authorization, Content-Type, X-Requested-With",
            hdrs.ACCESS_CONTROL_MAX_AGE: "600",
        }
        return web.Response(status=204, headers=headers)

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, request: web.Request) -> web.Response:
        if not self._sockets.accepting:
            raise web.HTTPServiceUnavailable(text="not ready\n")
        return web.Response(text="ready\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        if self._settings.metrics == "off":
            raise web.HTTPNotFound
        if self._settings.metrics != "public":
            await require_admin(self._shared, request)
        from horizon_py.gateway.metrics import render_metrics  # Deferred, for a quick start.

        return render_metrics(self._shared, self._sockets)


def _is_for_other_origins(path: str) -> bool:
    return path.startswith("/horizon/") and path.count("/") == 2
