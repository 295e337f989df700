"""A websocket's opening handshake (RFC 6455, 4.2), which takes the connection over from aiohttp.

aiohttp's own websocket keeps the HTTP request, its parser and two tasks alive, which is half of
all that a watching user costs.
"""

import base64

from aiohttp import hdrs, web
from websockets.utils import accept_key

from horizon_py.gateway.websocket import WebSocket

_VERSIONS = ("13", "8", "7")


def upgrade(request: web.Request, subprotocol: str, largest: int) -> WebSocket | None:
    """Answer the request, and leave aiohttp no connection to answer on. None if it has gone."""
    _check(request)
    transport, http = request.transport, request.protocol
    if transport is None or transport.is_closing():
        return None
    lines = ["HTTP/1.1 101 Switching Protocols", "Upgrade: websocket", "Connection: upgrade"]
    lines.append(f"Sec-WebSocket-Accept: {accept_key(request.headers[hdrs.SEC_WEBSOCKET_KEY])}")
    offered = ",".join(request.headers.getall(hdrs.SEC_WEBSOCKET_PROTOCOL, ())).split(",")
    if subprotocol in map(str.strip, offered):
        lines.append(f"Sec-WebSocket-Protocol: {subprotocol}")
    socket = WebSocket(transport, largest)
    transport.set_protocol(socket)
    http.transport = None
    http.connection_lost(None)
    transport.resume_reading()
    transport.write("\r\n".join([*lines, "", ""]).encode())
    return socket


def _check(request: web.Request) -> None:
    headers = request.headers
    if not (
        headers.get(hdrs.UPGRADE, "").strip().lower() == "websocket"
        and "upgrade" in headers.get(hdrs.CONNECTION, "").lower()
        and hdrs.SEC_WEBSOCKET_VERSION in headers
    ):
        raise web.HTTPBadRequest(text="This address takes a websocket's opening request.\n")
    if headers[hdrs.SEC_WEBSOCKET_VERSION] not in _VERSIONS:
        known = ", ".join(_VERSIONS)
        raise web.HTTPUpgradeRequired(
            headers={hdrs.SEC_WEBSOCKET_VERSION: known, hdrs.UPGRADE: "websocket"},
            text=f"Sec-WebSocket-Version must be one of: {known}.\n",
        )
    if not _is_nonce(headers.get(hdrs.SEC_WEBSOCKET_KEY, "")):
        raise web.HTTPBadRequest(text="Sec-WebSocket-Key must be 16 bytes in base64.\n")


def _is_nonce(key: str) -> bool:
    try:
        return len(base64.b64decode(key, validate=True)) == 16
    except ValueError:
        return False
