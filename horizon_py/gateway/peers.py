"""Who is at the other end of an HTTP request: the client's address, and the page's origin."""

import ipaddress
import logging
import re
import socket
from urllib.parse import urlsplit

from aiohttp import hdrs, web

from horizon_py.config.hosts import is_loopback
from horizon_py.config.settings import Settings
from horizon_py.errors import SetupError

log = logging.getLogger(__name__)

_UNIX = "unix"
"""In `trusted_proxies` and as an address: whoever connects over a Unix socket."""
_WITH_PORT = re.compile(r"\[(.+)](?::\d+)?|([\d.]+):\d+")


class Peers:
    """What the options say about addresses and origins."""

    def __init__(self, settings: Settings) -> None:
        self._trusts_unix = _UNIX in settings.trusted_proxies
        networks = [proxy for proxy in settings.trusted_proxies if proxy != _UNIX]
        try:
            self._proxies = [ipaddress.ip_network(network, False) for network in networks]
        except ValueError as error:
            raise SetupError(f"trusted_proxies: {error}") from None
        self._origins = set(settings.allowed_origins)
        self._dev = settings.dev
        self._may_warn = not settings.dev
        self._enforcing = settings.permissions
        self._public = urlsplit(settings.public_url or "").netloc.lower()

    def address(self, request: web.BaseRequest) -> str:
        """The nearest address that is not a trusted proxy. Earlier ones could be made up."""
        address = request.remote or ""
        forwarded = request.headers.getall(hdrs.X_FORWARDED_FOR, ())
        # A middleware may have put the client's address in place already.
        if _parse(address) is None and _is_on_unix_socket(request):
            address = _UNIX
            if self._may_warn and not (self._trusts_unix and forwarded):
                self._warn_of_unix_socket()
        if forwarded:
            if self._may_warn and not self._is_proxy(address):
                self._warn_of(address)
            hops = ",".join(forwarded).split(",")
            while self._is_proxy(address) and hops and (hop := _parse(hops.pop().strip())):
                address = str(hop)
        return address

    def may_connect(self, request: web.BaseRequest) -> bool:
        """Without a list of origins any page may, as in Horizon, except in dev mode."""
        origin = request.headers.get(hdrs.ORIGIN, "").lower()
        if not origin or self._is_listed(origin) or not (self._origins or self._dev):
            return True
        if self._dev and not self._enforcing:
            return False  # Any site could make itself an admin, or point its name at loopback.
        return origin.partition("://")[2] in (request.host.lower(), self._public or None)

    def cors_headers(self, request: web.BaseRequest) -> dict[str, str]:
        origin = request.headers.get(hdrs.ORIGIN)
        if "*" in self._origins:
            return {hdrs.ACCESS_CONTROL_ALLOW_ORIGIN: "*"}
        if origin and self._is_listed(origin.lower()):
            return {hdrs.ACCESS_CONTROL_ALLOW_ORIGIN: origin, hdrs.VARY: hdrs.ORIGIN}
        return {hdrs.VARY: hdrs.ORIGIN} if self._origins or self._dev else {}

    def _warn_of(self, address: str) -> None:
        if (parsed := _parse(address)) and parsed.is_private:
            self._may_warn = False
            log.warning(
                "Requests from %s have X-Forwarded-For, which is ignored. If that is your proxy, "
                "add it to trusted_proxies, or all its clients share the limits of one address.",
                parsed,
            )

    def _warn_of_unix_socket(self) -> None:
        self._may_warn = False
        log.warning(
            "Requests come over a Unix socket, which gives no client's address, so they all share "
            'the limits of one. Have your proxy send X-Forwarded-For, and add "unix" to '
            "trusted_proxies."
        )

    def _is_listed(self, origin: str) -> bool:
        if "*" in self._origins or origin in self._origins:
            return True
        host = re.fullmatch(r"https?://\[?(.+?)]?(?::\d+)?", origin)
        return self._dev and host is not None and is_loopback(host[1])

    def _is_proxy(self, address: str) -> bool:
        if address == _UNIX:
            return self._trusts_unix
        parsed = _parse(address)
        return parsed is not None and any(parsed in network for network in self._proxies)


def _is_on_unix_socket(request: web.BaseRequest) -> bool:
    return getattr(request.get_extra_info("socket"), "family", None) == socket.AF_UNIX


def _parse(address: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """Some load balancers add the client's port."""
    if found := _WITH_PORT.fullmatch(address):
        address = found[1] or found[2]
    try:
        parsed = ipaddress.ip_address(address)
    except ValueError:
        return None
    return getattr(parsed, "ipv4_mapped", None) or parsed
