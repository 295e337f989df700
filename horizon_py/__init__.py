"""A realtime query server that speaks the Horizon 2.0 protocol, and its Python API.

Each public name is imported when it is first used, so that `hz` starts without them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.3.0"

__all__ = [
    "BadRequest",
    "BlockingCall",
    "Call",
    "Client",
    "Collection",
    "Combined",
    "Conflict",
    "Database",
    "Error",
    "LimitExceeded",
    "LoginFailed",
    "Mounted",
    "NotPermitted",
    "OutcomeUnknown",
    "Query",
    "Refuse",
    "Transaction",
    "Unavailable",
    "add",
    "after_write",
    "and_",
    "any_",
    "before_write",
    "connect",
    "contains",
    "escape_like",
    "field",
    "fold_username",
    "function",
    "gt",
    "gte",
    "ilike",
    "like",
    "lt",
    "lte",
    "matches",
    "missing",
    "mount",
    "ne",
    "not_",
    "now",
    "one_of",
    "or_",
    "outer",
    "pull",
    "push",
    "unset",
]

if TYPE_CHECKING:
    from horizon_py.api.client import Client, connect
    from horizon_py.api.combined import Combined
    from horizon_py.api.declarations import BlockingCall, Call, after_write, before_write, function
    from horizon_py.api.errors import (
        BadRequest,
        Conflict,
        Error,
        LimitExceeded,
        LoginFailed,
        NotPermitted,
        OutcomeUnknown,
        Refuse,
        Unavailable,
    )
    from horizon_py.api.mounting import Mounted, mount
    from horizon_py.api.operators import (
        add,
        and_,
        any_,
        contains,
        escape_like,
        field,
        gt,
        gte,
        ilike,
        like,
        lt,
        lte,
        matches,
        missing,
        ne,
        not_,
        now,
        one_of,
        or_,
        outer,
        pull,
        push,
        unset,
    )
    from horizon_py.api.queries import Collection, Database, Query
    from horizon_py.api.transactions import Transaction
    from horizon_py.api.usernames import fold_username
else:
    # The client comes last, since only it needs aiohttp.
    _HOMES = (
        "errors",
        "usernames",
        "operators",
        "queries",
        "transactions",
        "declarations",
        "combined",
        "mounting",
        "client",
    )

    def __getattr__(name):
        if name in __all__:
            for home in _HOMES:
                if value := getattr(import_module(f"horizon_py.api.{home}"), name, None):
                    globals()[name] = value
                    return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return [*__all__, "__version__"]
