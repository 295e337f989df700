"""Errors that a client may see.

The message of a `HorizonError` is public. Whatever must stay on the server (a driver's text, a
rule's name) goes into `__cause__` or the log. Code branches on `code`, never on the message.
"""

import json
from collections.abc import Mapping
from enum import StrEnum


class Code(StrEnum):
    """The stable name of an error, sent as `code`."""

    BAD_REQUEST = "bad_request"
    BAD_DOCUMENT = "bad_document"
    NOT_PERMITTED = "not_permitted"
    NO_COLLECTION = "no_collection"
    NO_INDEX = "no_index"
    DOCUMENT_EXISTS = "document_exists"
    DOCUMENT_MISSING = "document_missing"
    VERSION_CONFLICT = "version_conflict"
    NOT_UNIQUE = "not_unique"
    BAD_REFERENCE = "bad_reference"
    STILL_REFERENCED = "still_referenced"
    REFUSED = "refused"
    TIMED_OUT = "timed_out"
    ACCESS_CHANGED = "access_changed"
    UNAVAILABLE = "unavailable"
    STORE_FULL = "store_full"
    OUTCOME_UNKNOWN = "outcome_unknown"
    INTERNAL = "internal"

    PROTOCOL = "protocol"
    BAD_TOKEN = "bad_token"  # noqa: S105
    TOKEN_EXPIRED = "token_expired"  # noqa: S105
    LOGIN_REFUSED = "login_refused"
    LOGIN_ENDED = "login_ended"
    USER_DELETED = "user_deleted"
    SHUTTING_DOWN = "shutting_down"

    MESSAGE_TOO_LARGE = "message_too_large"
    TOO_DEEP = "too_deep"
    TOO_MANY_DOCUMENTS = "too_many_documents"
    TOO_MANY_WATCHES = "too_many_watches"
    TOO_MANY_ROWS = "too_many_rows"
    TOO_MANY_CALLS = "too_many_calls"
    TOO_MANY_SIGNUPS = "too_many_signups"
    TOO_MANY_CONNECTIONS = "too_many_connections"
    RATE_LIMITED = "rate_limited"
    HANDSHAKE_TIMEOUT = "handshake_timeout"
    SLOW_READER = "slow_reader"


_RETRYABLE = frozenset(
    {
        Code.TIMED_OUT,
        Code.ACCESS_CHANGED,
        Code.UNAVAILABLE,
        Code.STORE_FULL,
        Code.SHUTTING_DOWN,
        Code.TOO_MANY_CALLS,
        Code.TOO_MANY_SIGNUPS,
        Code.TOO_MANY_CONNECTIONS,
        Code.RATE_LIMITED,
        Code.HANDSHAKE_TIMEOUT,
        Code.SLOW_READER,
    }
)


class HorizonError(Exception):
    """A failure with a public message and a stable code."""

    details: Mapping[str, object] = {}
    """Further fields of the error's frame."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message

    @property
    def retry(self) -> bool:
        """Whether nothing was changed, and the same request may succeed later."""
        return self.code in _RETRYABLE


class SetupError(Exception):
    """A mistake that the operator must mend. Commands print the message, with no traceback."""


def quote(value: object, most: int = 200) -> str:
    """A user's value as one short line of JSON, safe in any message or log line.

    Letters of every script stay as they are. What cannot be seen is escaped.
    """
    try:
        text = json.dumps(value, default=str, ensure_ascii=False)
    except (RecursionError, ValueError):
        return "(a value too large to show)"
    text = text if len(text) <= most else text[:most] + "..."
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)


def not_permitted() -> HorizonError:
    return HorizonError(Code.NOT_PERMITTED, "Operation not permitted.")


def no_collection(name: str) -> HorizonError:
    return HorizonError(Code.NO_COLLECTION, f"Collection {quote(name)} does not exist.")


def no_transactions() -> HorizonError:
    return HorizonError(
        Code.BAD_REQUEST,
        "This needs a transaction. On RethinkDB, put `transactions = true` at the top of the "
        "schema and run `hz schema apply`. Nothing was changed.",
    )


def unavailable() -> HorizonError:
    return HorizonError(
        Code.UNAVAILABLE, "Connection to the database is down. Nothing was changed: try again."
    )


def outcome_unknown() -> HorizonError:
    return HorizonError(
        Code.OUTCOME_UNKNOWN,
        "The database did not confirm the write, which may or may not have been applied. "
        "Read the document before you try again.",
    )


def internal_error() -> HorizonError:
    return HorizonError(Code.INTERNAL, "Internal server error. The server's log has the cause.")
