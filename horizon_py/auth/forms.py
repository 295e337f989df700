"""The routes that take a small JSON object and answer with one."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec
from aiohttp import hdrs, web

from horizon_py.errors import Code, HorizonError
from horizon_py.query.values import Doc

_LARGEST_BODY = 16 * 1024
_BODY_TIMEOUT = 10
_STATUS = {
    Code.BAD_REQUEST: 400,
    Code.BAD_TOKEN: 401,
    Code.TOKEN_EXPIRED: 401,
    Code.LOGIN_REFUSED: 401,
    Code.LOGIN_ENDED: 401,
    Code.USER_DELETED: 401,
    Code.DOCUMENT_EXISTS: 409,
    Code.MESSAGE_TOO_LARGE: 413,
    Code.RATE_LIMITED: 429,
    Code.TOO_MANY_SIGNUPS: 429,
}

Handler = Callable[[web.Request], Awaitable[web.Response]]


class Form(msgspec.Struct, kw_only=True):
    """What any of these routes may be sent: the client's login, and its wish for a key."""

    token: str | None = None
    key: str | None = None
    renew: bool = False


_Form = TypeVar("_Form", bound=Form)


def route(
    kind: type[_Form], answer: Callable[[_Form, web.Request], Awaitable[Doc | web.Response]]
) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        try:
            given = await answer(await _read(request, kind), request)
            return given if isinstance(given, web.Response) else json_answer(given)
        except HorizonError as error:
            body = {"error": error.message, "code": error.code}
            return json_answer(body, _STATUS.get(error.code, 503))

    return handle


def switched_off(cause: str) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        return json_answer({"error": cause, "code": Code.LOGIN_REFUSED}, 404)

    return handle


def bearer_token(request: web.Request) -> str | None:
    scheme, _, token = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    return (scheme.lower() == "bearer" and token.strip()) or None


def bad_request(message: str) -> HorizonError:
    return HorizonError(Code.BAD_REQUEST, message)


async def _read(request: web.Request, kind: type[_Form]) -> _Form:
    # With a bearer token, a route that needs nothing else needs no body.
    token = bearer_token(request)
    body = b"{}" if token and not request.body_exists else await _json_body(request)
    try:
        form = msgspec.json.decode(body, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError):
        names = [f'"{field.name}"' for field in msgspec.structs.fields(kind) if field.required]
        strings = f"the string{'s' * (len(names) != 1)} " + " and ".join(names)
        raise bad_request(
            f"Expected JSON with {strings}." if names else 'Expected JSON with the string "token".'
        ) from None
    form.token = form.token or token
    return form


async def _json_body(request: web.Request) -> bytes:
    # A page on another origin cannot send this type without a preflight.
    if request.content_type != "application/json":
        raise bad_request("The Content-Type must be application/json.")
    return await small_body(request)


async def small_body(request: web.Request) -> bytes:
    """Raises `HorizonError` for one that is large or slow."""
    try:
        async with asyncio.timeout(_BODY_TIMEOUT):
            # A mounted gateway's application may have read it.
            if not request.content.at_eof():
                await request.content.readexactly(_LARGEST_BODY + 1)
            elif len(body := await request.read()) <= _LARGEST_BODY:
                return body
    except asyncio.IncompleteReadError as shorter:
        return shorter.partial
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise bad_request("The body did not arrive whole.") from None
    raise HorizonError(Code.MESSAGE_TOO_LARGE, f"The body is over {_LARGEST_BODY} bytes.")


def json_answer(body: Doc, status: int = 200) -> web.Response:
    return web.json_response(body, status=status, headers={hdrs.CACHE_CONTROL: "no-store"})
