"""The websocket route, and the sessions that are open on it."""

import asyncio
from collections.abc import Callable
from typing import Final

from aiohttp import web

from horizon_py.config.settings import Settings
from horizon_py.engine.state.tasks import Tasks
from horizon_py.errors import Code, HorizonError
from horizon_py.gateway.peers import Peers
from horizon_py.gateway.pings import Pings
from horizon_py.gateway.session import Session, Shared
from horizon_py.gateway.upgrade import upgrade
from horizon_py.gateway.websocket import WebSocket

SUBPROTOCOL: Final = "rethinkdb-horizon-v0"


class Sockets:
    """Gives each new socket a session, and a task that outlives its HTTP request."""

    def __init__(self, shared: Shared, settings: Settings, peers: Peers) -> None:
        self._shared = shared
        self._settings = settings
        self._peers = peers
        self._stopping = False
        self._tasks = Tasks()
        self.sessions: set[Session] = set()

    @property
    def accepting(self) -> bool:
        return self._shared.engine.ready and not self._stopping

    async def handle(
        self, request: web.Request, make: Callable[[Shared, WebSocket, str], Session] = Session
    ) -> web.StreamResponse:
        if not self._peers.may_connect(request):
            raise web.HTTPForbidden(text="This origin is not in access_control_allow_origin.\n")
        if not self.accepting:
            raise web.HTTPServiceUnavailable(text="Connection to the database is down.\n")
        limits = self._settings.limits
        address = self._peers.address(request)
        if socket := upgrade(request, SUBPROTOCOL, limits.max_message_size):
            self._begin(make(self._shared, socket, address), socket)
        return web.Response(status=101)  # It has been sent already, and this goes nowhere.

    def _begin(self, session: Session, socket: WebSocket) -> None:
        if len(self.sessions) >= self._settings.limits.max_connections:
            message = "The server has too many connections. Try again later."
            session.end(HorizonError(Code.TOO_MANY_CONNECTIONS, message))
        else:
            self.sessions.add(session)
        self._tasks.start(self._run(session, socket))

    async def _run(self, session: Session, socket: WebSocket) -> None:
        seconds = self._settings.ping_interval
        pings = Pings(socket, seconds) if seconds else None
        try:
            await session.run()
        finally:
            if pings:
                pings.stop()
            self.sessions.discard(session)

    async def stop(self) -> None:
        self._stopping = True
        await asyncio.gather(*(session.stop() for session in self.sessions))
        await self._tasks.finish()
