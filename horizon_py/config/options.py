"""Every option, once. The keys of config files, `HZ_*` variables and flags derive from this."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from ipaddress import ip_network
from typing import Any, Final
from urllib.parse import urlsplit

from horizon_py.protocol.limits import Limits

_ORIGIN = re.compile(r"(?:([a-z][\w+.-]*)://)?((?:[\w.-]+|\[[\w:]+\])(?::\d+)?)(/.*)?")
_USUAL_PORTS = {"http": ":80", "https": ":443"}


@dataclass(frozen=True, slots=True)
class Kind:
    metavar: str
    parse: Callable[[Any], Any]
    """Takes a TOML value or a string. Raises `ValueError` with what was expected."""
    many: bool = False


def _yes_no(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("yes", "no", "true", "false"):
        raise ValueError("should be yes or no")
    return word in ("yes", "true")


def _number(low: int, high: int = 2**53, metavar: str = "N") -> Kind:
    def parse(value: Any) -> int:
        if isinstance(value, str) and value.strip().isascii() and value.strip().isdigit():
            value = int(value[:100])
        if type(value) is not int or not low <= value <= high:
            limit = f"from {low} to {high}" if high < 2**53 else f"{low} or more"
            raise ValueError(f"should be a whole number, {limit}")
        return value

    return Kind(metavar, parse)


def _text(value: Any) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise ValueError("should be a string")
    return value


def _texts(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(part.strip() for item in items for part in _text(item).split(",") if part.strip())


def _addresses(value: Any) -> tuple[str, ...]:
    """A URL ends only where the next begins: its password may hold commas."""
    given = map(_text, value if isinstance(value, list | tuple) else [value])
    items = (item for text in given for item in re.split(r",(?=\s*rethinkdb://)", text))
    return tuple(a for item in items for a in ((item.strip(),) if "://" in item else _texts(item)))


def _networks(value: Any) -> tuple[str, ...]:
    networks = _texts(value)
    try:
        for network in networks:
            if network != "unix":
                ip_network(network, strict=False)
    except ValueError:
        raise ValueError("should be IP addresses, networks such as 10.0.0.0/8, or unix") from None
    return networks


def _url(value: Any) -> str:
    parts = urlsplit(_text(value))
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query:
        raise ValueError("should be an address such as https://app.example")
    return _text(value).rstrip("/")


def _origins(value: Any) -> tuple[str, ...]:
    """As browsers send them. Horizon 2.0 called this a host, which stands for both schemes."""
    origins = []
    for text in _texts(value):
        found = _ORIGIN.fullmatch(text.lower())
        if text in ("*", "null"):
            origins.append(text)
        elif found is None:
            raise ValueError("should be *, or origins such as https://app.example")
        else:
            for scheme in (found[1],) if found[1] else ("https", "http"):
                origins.append(f"{scheme}://{found[2].removesuffix(_USUAL_PORTS.get(scheme, ''))}")
    return tuple(origins)


def _metrics(value: Any) -> str:
    if value not in ("admin", "public", "off"):
        raise ValueError("should be admin, public or off")
    return _text(value)


YES_NO: Final = Kind("yes|no", _yes_no)
PATH: Final = Kind("PATH", _text)
"""Relative to the project's folder."""
_SECONDS = _number(1, 2**31, "SECONDS")


@dataclass(frozen=True, slots=True)
class Option:
    name: str
    kind: Kind
    help: str
    short: str | None = None
    bare: str | None = None
    """What the flag means without a value."""
    secret: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


STORE_OPTIONS: Final = (
    Option("project_name", Kind("NAME", _text), "The name of the RethinkDB database.", "-n"),
    Option(
        "connect",
        Kind("HOST:PORT", _addresses, many=True),
        "A RethinkDB server, or a rethinkdb:// URL. Repeatable.",
        "-c",
        secret=True,
    ),
    Option("start_rethinkdb", YES_NO, "Run a private RethinkDB in rethinkdb_data/."),
    Option("rdb_host", Kind("HOST", _text), "The RethinkDB server's host."),
    Option("rdb_port", _number(1, 65535, "PORT"), "The RethinkDB server's port."),
    Option("rdb_user", Kind("USER", _text), "The RethinkDB user."),
    Option("rdb_password", Kind("PASSWORD", _text), "That user's password.", secret=True),
    Option("rdb_timeout", _SECONDS, "How long to wait for a connection to RethinkDB."),
    Option("rdb_ca_file", PATH, "Use TLS to RethinkDB, trusting this certificate."),
    Option("shards", _number(1, 64), "Shards of each new RethinkDB table."),
    Option("replicas", _number(1, 64), "Replicas of each new RethinkDB table."),
    Option("debug", YES_NO, "Log more."),
)
TOKEN_OPTIONS: Final = (
    Option("token_secret", Kind("SECRET", _text), "The key for tokens, in base64.", secret=True),
    Option("token_lifetime", _SECONDS, "How long a new token is valid."),
)
SERVER_OPTIONS: Final = (
    Option("bind", Kind("HOST", _texts, many=True), "Where to listen, or `all`. Repeatable.", "-b"),
    Option("port", _number(0, 65535, "PORT"), "The port to listen on; 0 picks a free one.", "-p"),
    Option("secure", YES_NO, "Serve TLS."),
    Option("key_file", PATH, "The TLS key."),
    Option("cert_file", PATH, "The TLS certificate."),
    Option("permissions", YES_NO, "Enforce the rules."),
    Option("schema_file", PATH, "Apply this schema at start, dropping no collection or index."),
    Option("prune_rules", YES_NO, "At start, remove the stored rules that schema_file lacks."),
    Option("auto_create_collection", YES_NO, "Make the collections that requests name."),
    Option("auto_create_index", YES_NO, "Make the indexes that requests need."),
    Option("serve_static", PATH, "Serve this folder's files.", bare="dist"),
    Option("spa", YES_NO, "Answer a request for an unknown page with index.html."),
    Option("functions", PATH, "The Python file with the functions and hooks."),
    Option("types_file", PATH, "The declarations that `hz types` writes and dev mode keeps fresh."),
    Option("client_file", PATH, "Serve this file as /horizon/horizon.js."),
    Option("open", YES_NO, "Open the app in a browser when ready."),
    Option("allow_unauthenticated", YES_NO, "Let visitors connect without a user."),
    Option("allow_anonymous", YES_NO, "Make a user for whoever asks."),
    Option("allow_passwords", YES_NO, "Offer sign-up and login with a password."),
    Option("login_lifetime", _SECONDS, "How long a login lasts between two visits."),
    Option("smtp", Kind("URL", _text), "smtp://, smtp+starttls:// or smtps://.", secret=True),
    Option("mail_from", Kind("ADDRESS", _text), "The sender of the server's mail."),
    Option("auth_redirect", Kind("URL", _text), "Where the browser goes after an OAuth login."),
    Option(
        "access_control_allow_origin",
        Kind("ORIGIN", _origins, many=True),
        "An origin whose pages may use the server, or `*`. Repeatable.",
    ),
    Option("public_url", Kind("URL", _url), "The server's address as browsers see it."),
    Option(
        "trusted_proxies",
        Kind("ADDRESS", _networks, many=True),
        "An address or network whose X-Forwarded-For is believed, or `unix` for a Unix socket. "
        "Repeatable.",
    ),
    Option("workers", _number(1, 256), "Gateway processes. More than one needs RethinkDB."),
    Option("ping_interval", _number(0, 86400, "SECONDS"), "Ping sockets this often; 0 never."),
    Option("console", YES_NO, "Serve /horizon/console to admins."),
    Option("metrics", Kind("admin|public|off", _metrics), "Who may read /horizon/metrics."),
)
_HIGHEST_LIMITS = {"max_nesting": 128, "max_message_size": 24 * 1024 * 1024}
LIMIT_OPTIONS: Final = tuple(
    Option(f.name, _number(1, _HIGHEST_LIMITS.get(f.name, 2**31 - 1)), f.metadata["help"])
    for f in fields(Limits)
)
OPTIONS: Final = {
    option.name: option
    for option in (*STORE_OPTIONS, *TOKEN_OPTIONS, *SERVER_OPTIONS, *LIMIT_OPTIONS)
}
TABLES: Final = ("auth", "jwt")
"""Options that hold a table for each name, such as `[auth.github]`."""
