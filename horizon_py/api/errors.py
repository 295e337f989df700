"""A class for each kind of failure, so that `except` can pick one."""

from typing import Any

from horizon_py.errors import Code


class Error(Exception):
    """A request failed.

    `code` is the protocol's stable name for the cause. `retry` says that nothing was changed, and
    that the same request may succeed later. If one write has failed a transaction, `write` is its
    number and `document` that of its document, both counted from 0.
    """

    write: int | None = None
    document: int | None = None

    def __init__(self, message: str, code: str = Code.INTERNAL, retry: bool = False) -> None:
        super().__init__(message)
        self.message = message
        self.code = str(code)
        self.retry = retry


class Refuse(Error):
    """Raise it in a function or a `before_write` hook. The user gets its message."""

    def __init__(self, message: str, code: str = Code.REFUSED, retry: bool = False) -> None:
        super().__init__(str(message), code, retry)


class BadRequest(Error):
    """The request or a document is malformed, or needs a collection or index that is not there."""


class NotPermitted(Error):
    """The rules do not allow it."""


class Conflict(Error):
    """What is stored is not what the write needs, or the write would break a constraint."""


class LoginFailed(Error):
    """The token or the login is not valid, or no longer."""


class LimitExceeded(Error):
    """One of the server's limits was reached."""


class Unavailable(Error):
    """The server or its database cannot be reached, or took too long."""


class OutcomeUnknown(Error):
    """The write or call may or may not have been applied."""


_CODES: dict[type[Error], str] = {
    Refuse: "refused",
    BadRequest: "bad_request bad_document no_collection no_index protocol",
    NotPermitted: "not_permitted access_changed",
    Conflict: "document_exists document_missing version_conflict not_unique bad_reference "
    "still_referenced",
    LoginFailed: "bad_token token_expired login_refused login_ended user_deleted user_changed "
    "no_user",
    LimitExceeded: "message_too_large too_deep rate_limited slow_reader",
    Unavailable: "unavailable timed_out store_full shutting_down handshake_timeout unreachable "
    "disconnected",
    OutcomeUnknown: "outcome_unknown",
}
_CLASSES = {code: kind for kind, codes in _CODES.items() for code in codes.split()}


def error_for(code: str, message: str, retry: bool = False) -> Error:
    usual = LimitExceeded if code.startswith("too_many_") else Error
    return _CLASSES.get(code, usual)(message, code, retry)


def error_in(frame: dict[str, Any]) -> Error:
    """From a response, or the result of one document, that holds `error`."""
    code = str(frame.get("code", Code.INTERNAL))
    error = error_for(code, str(frame["error"]), frame.get("retry") is True)
    error.write, error.document = frame.get("write"), frame.get("document")
    return error
