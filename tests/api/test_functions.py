"""Calls: their rules, arguments, failures and limits."""

import asyncio
import sys
from datetime import UTC, datetime

import pytest

import horizon_py
from horizon_py import BadRequest, Error, LimitExceeded, NotPermitted, OutcomeUnknown, Refuse
from horizon_py.protocol.limits import Limits
from tests.api.conftest import until, write_functions
from tests.support.server import token_for

SCHEMA = """
[collections.notes]
[collections.members]

[groups.authenticated.rules.own_notes]
template = "collection('notes').anyRead()"
where = "{owner: userId()}"

[groups.authenticated.rules.read]
template = "call('read')"

[groups.authenticated.rules.pattern]
template = "call('echo', {value: 'pattern'})"

[groups.authenticated.rules.member]
template = "call('echo')"
where = "exists('members', {id: outer('value'), user: userId()})"

[groups.authenticated.rules.validated]
template = "call('echo')"
validator = "(context, args) => args.value === context.id + '!'"

[groups.authenticated.rules.absent]
template = "call('absent')"
"""


async def failure(call):
    with pytest.raises(Error) as raised:
        await call
    return raised.value


def module():
    return sys.modules["horizon_functions"]


async def test_rules_decide_who_calls_and_what_db_sees(serve, connect, tmp_path):
    write_functions(
        tmp_path,
        """
        @function
        async def echo(call, value):
            return value

        @function
        def read(call):
            seen = [[row["id"] for row in hz("notes").fetch()] for hz in (call.db, call.admin)]
            try:
                call.db("notes").insert({})
            except NotPermitted:
                return [call.user["id"], *seen]

        @function
        async def secret(call): ...
        """,
    )
    gateway = await serve(SCHEMA)
    admin, ann = await connect(gateway, "admin"), await connect(gateway, "ann")
    await admin("notes").insert([{"id": 1, "owner": "ann"}, {"id": 2, "owner": "bob"}])
    await admin("members").insert([{"id": "hers", "user": "ann"}, {"id": "his", "user": "bob"}])
    user, own, every = await ann.call("read")
    assert (user, own, sorted(every)) == ("ann", [1], [1, 2])
    for value in ("pattern", "hers", "ann!"):
        assert await ann.call("echo", value=value) == value
    for value in ("other", "his", "bob!"):
        assert type(await failure(ann.call("echo", value=value))) is NotPermitted
    assert type(await failure((await connect(gateway)).call("read"))) is NotPermitted
    known, unknown = [await failure(ann.call(name)) for name in ("secret", "nothing")]
    assert (known.code, known.message) == ("not_permitted", unknown.message)
    assert "no function" in (await failure(ann.call("absent"))).message
    assert await admin.call("secret") is None


async def test_arguments_and_failures(embedded, connect, tmp_path, caplog):
    write_functions(
        tmp_path,
        """
        from dataclasses import dataclass
        from datetime import datetime

        @dataclass
        class Point:
            x: int
            at: "datetime"

        @function
        async def typed(call, point: "Point", data: bytes, label: str = "none") -> Point:
            return [Point(point.x + 1, point.at), data[::-1], label]

        @function
        async def fail(call, how):
            if how == "refuse":
                raise Refuse("Not <today>.")
            if how == "exit":
                sys.exit(3)
            if how == "cancel":
                raise asyncio.CancelledError
            if how == "database":
                await call.admin("users").insert({"id": "admin"})
            if how == "raise":
                raise KeyError("PRIVATE")
            return {"nan": float("nan"), "object": object(), "naive": datetime.now()}[how]

        @function
        def stop(call):
            next(iter(()))
        """,
    )
    hz = await connect(await embedded(), "admin")
    point = {"x": 1, "at": datetime(2020, 1, 2, tzinfo=UTC)}
    good = {"point": point, "data": b"\0\xff"}
    assert await hz.call("typed", good) == [point | {"x": 2}, b"\xff\0", "none"]
    for name, arguments in (
        ("label", good | {"label": 1}),
        ("point", good | {"point": point | {"x": "1"}}),
        ("point", good | {"point": point | {"x": True}}),
        ("data", {"point": point}),
        ("extra", good | {"extra": 1}),
        ("call", good | {"call": 1}),
    ):
        error = await failure(hz.call("typed", arguments))
        assert type(error) is BadRequest and f'"{name}"' in error.message
    error = await failure(hz.call("fail", how="refuse"))
    assert (type(error), error.code, error.message) == (Refuse, "refused", "Not <today>.")
    for how in ("exit", "cancel", "database", "raise", "nan", "object", "naive"):
        error = await failure(hz.call("fail", how=how))
        assert error.code == "internal" and "PRIVATE" not in error.message, how
    assert (await failure(hz.call("stop"))).code == "internal"
    assert 'raise KeyError("PRIVATE")' in caplog.text


async def test_limits_on_time_and_on_calls_at_once(embedded, connect, tmp_path):
    write_functions(
        tmp_path,
        """
        release, late = threading.Event(), []

        @function
        async def forever(call):
            await asyncio.Event().wait()

        @function
        def stuck(call):
            release.wait(60)
            try:
                call.admin("users").insert({"id": "late"})
            except Error as error:
                late.append(error)
        """,
    )
    gateway = await embedded(limits=Limits(max_calls=2, call_timeout=1))
    hz, runtime = await connect(gateway, "admin"), gateway.server.functions
    await gateway.user("ann", ["admin"])
    ann = await horizon_py.connect(gateway.url, token=token_for("ann"))
    calls = [asyncio.create_task(failure(call)) for call in (hz.call("forever"), ann.call("stuck"))]
    await until(lambda: runtime.running == 2)
    await gateway.user("bob", ["admin"])
    async with horizon_py.connect(gateway.url, token=token_for("bob")) as bob:
        error = await failure(bob.call("forever"))
    assert (type(error), error.code, error.retry) == (LimitExceeded, "too_many_calls", True)
    for error in await asyncio.gather(*calls):
        assert (error.code, error.retry) == ("timed_out", False)
    await until(lambda: runtime.running == 1)
    module().release.set()
    await runtime.idle()
    assert module().late and await hz("users").find("late").fetch() is None
    await ann.close()


async def test_one_caller_cannot_take_every_place(embedded, connect, tmp_path):
    write_functions(
        tmp_path,
        """
        go = asyncio.Event()

        @function
        async def slow(call):
            await go.wait()

        @function
        async def quick(call):
            return "done"
        """,
    )
    gateway = await embedded("[groups.default.rules.calls]\ntemplate = 'call(any())'")
    visitors, ann = [await connect(gateway) for _ in range(4)], await connect(gateway, "ann")
    calls = [asyncio.create_task(visitor.call("slow")) for visitor in visitors * 16]
    await until(lambda: gateway.server._shared.counts.requests["call"] == 64)
    assert (await failure(visitors[0].call("quick"))).code == "too_many_calls"
    assert await ann.call("quick") == "done"
    assert gateway.server.functions.running <= 17
    module().go.set()
    assert await asyncio.gather(*calls) == [None] * 64


async def test_a_call_outlives_its_connection_but_not_its_login(embedded, connect, tmp_path):
    write_functions(
        tmp_path,
        """
        go, results = asyncio.Event(), {}

        @function
        async def read(call):
            await go.wait()
            try:
                results[call.user["id"]] = await call.db("notes").fetch()
            except Error as error:
                results[call.user["id"]] = error.code
        """,
    )
    gateway = await embedded(SCHEMA)
    admin, ann, bob = [await connect(gateway, name) for name in ("admin", "ann", "bob")]
    guest = await connect(gateway, anonymous=True)
    calls = [asyncio.create_task(failure(hz.call("read"))) for hz in (ann, bob, guest)]
    await until(lambda: gateway.server.functions.running == 3)
    await ann.close()
    await guest.logout()
    await until(lambda: any(caller.ended for caller in gateway.engine.callers))
    await admin("users").remove("bob")
    assert [type(error) for error in await asyncio.gather(*calls)] == [OutcomeUnknown] * 3
    module().go.set()
    await gateway.server.functions.idle()
    assert module().results == {"ann": [], "bob": "user_deleted", guest.user_id: "login_ended"}


async def test_a_function_watches_and_reads_many_pages(serve, connect, tmp_path):
    write_functions(
        tmp_path,
        """
        @function
        async def grow(call):
            seen = []
            async for count in call.admin("notes").count().watch():
                seen.append(count)
                if count:
                    break
                await call.admin("notes").insert({"id": -1})
            await call.db("notes").insert([{"id": n, "text": "x" * 1000} for n in range(2500)])
            return seen, len(await call.db("notes").fetch())
        """,
    )
    gateway = await serve("[collections.notes]")
    assert await (await connect(gateway, "admin")).call("grow") == [[0, 1], 2501]
    await until(lambda: not len(gateway.engine.views))
    assert len(list(gateway.engine.callers)) == 2


async def test_an_argument_never_becomes_an_operator(embedded, connect, tmp_path):
    write_functions(
        tmp_path,
        """
        @function
        async def accept(call, code):
            return await call.admin("members").filter({"code": code}).fetch()

        @function
        async def rate(call, ratings: dict):
            await call.admin("notes").update({"id": 1, "ratings": ratings})
        """,
    )
    gateway = await embedded(SCHEMA)
    hz = await connect(gateway, "admin")
    await hz("members").insert({"id": 1, "code": "secret"})
    await hz("notes").insert({"id": 1, "ratings": {"bob": 5}})
    for name, argument, value in (
        ("accept", "code", {"$hz_ne$": ["guess"]}),
        ("rate", "ratings", {"bob": {"$hz_unset$": True}}),
        ("rate", "ratings", {"bob": [{"$hz_now$": True}]}),
    ):
        error = await failure(hz.call(name, {argument: value}))
        assert type(error) is BadRequest and f'"{argument}"' in error.message
    assert await hz.call("accept", code="secret") == [{"id": 1, "code": "secret"}]
    # The result of a write has its version, and may be passed on as it is.
    await hz.call("rate", ratings={"ann": 4, "$hz_v$": 0})
    assert (await hz("notes").find(1).fetch())["ratings"] == {"ann": 4, "bob": 5}
