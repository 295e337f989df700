"""Everything that can be configured, after loading. Paths are absolute by then."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

from horizon_py.protocol.limits import Limits


@dataclass(frozen=True, slots=True)
class Settings:
    project_path: Path = Path()
    project_name: str = "horizon"
    dev: bool = False
    debug: bool = False
    open: bool = False

    bind: tuple[str, ...] = ("localhost",)
    port: int = 8181
    secure: bool = True
    key_file: Path = Path("horizon-key.pem")
    cert_file: Path = Path("horizon-cert.pem")
    allowed_origins: tuple[str, ...] = ()
    public_url: str | None = None
    trusted_proxies: tuple[str, ...] = ()
    workers: int = 1
    ping_interval: int = 25
    serve_static: Path | None = None
    spa: bool = False
    functions: Path | None = None
    types_file: Path | None = None
    client_file: Path | None = None
    console: bool = False
    metrics: Literal["admin", "public", "off"] = "admin"

    permissions: bool = True
    schema_file: Path | None = None
    prune_rules: bool = False
    auto_create_collection: bool = False
    auto_create_index: bool = False

    start_rethinkdb: bool = False
    rdb_hosts: tuple[tuple[str, int], ...] = ()
    rdb_user: str | None = None
    rdb_password: str | None = field(default=None, repr=False)
    rdb_timeout: int = 20
    rdb_ca_file: Path | None = None
    shards: int = 1
    replicas: int = 1

    token_secret: str | None = field(default=None, repr=False)
    token_lifetime: int = 86400
    login_lifetime: int | None = None
    smtp: str | None = field(default=None, repr=False)
    mail_from: str | None = None
    allow_anonymous: bool = False
    allow_unauthenticated: bool = False
    allow_passwords: bool = False
    auth_redirect: str = "/"
    auth: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False)
    jwt: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False)

    places: Mapping[str, str] = field(default_factory=dict)
    """The file and line of each table, by a name such as `auth.github`."""

    limits: Limits = field(default_factory=Limits)

    @property
    def public_path(self) -> str:
        """What a proxy puts before each of the server's paths."""
        return urlsplit(self.public_url or "").path.rstrip("/")
