"""`hz user`."""

import sys
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import click
import msgspec

from horizon_py.auth.admin import Admin, User
from horizon_py.cli.flags import flags
from horizon_py.cli.running import run
from horizon_py.cli.stores import project_store
from horizon_py.config.load import load_settings
from horizon_py.config.options import STORE_OPTIONS
from horizon_py.config.settings import Settings
from horizon_py.engine.engine import Engine
from horizon_py.errors import quote
from horizon_py.query.values import Json

_T = TypeVar("_T")

_project_option = click.option(
    "--project",
    default=".",
    type=click.Path(path_type=Path),
    help="The project's folder, if not this one.",
)
_password_option = click.option(
    "--password",
    help="Others can see a command line. Without it, it is asked for, or read from standard input.",
)


@click.group()
def command() -> None:
    """Users and their logins. USER is an id, a username or a verified address."""


@command.command("list")
@_project_option
@click.option(
    "--search", default="", metavar="TEXT", help="Part of an id, name, address, provider or group."
)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON array.")
@flags(STORE_OPTIONS)
def list_users(search: str, as_json: bool, **given: Any) -> None:
    """List users, with their names, addresses, providers and groups."""
    users = _as_admin(given, lambda admin: admin.users(search))
    users.sort(key=lambda user: (user.name is None, user.name or user.email or "~"))
    click.echo(msgspec.json.encode(users) if as_json else _table(users))


@command.command()
@click.argument("username")
@_project_option
@_password_option
@click.option(
    "--group",
    "--groups",
    "groups",
    multiple=True,
    metavar="NAME",
    help="Besides default and authenticated. Repeatable.",
)
@flags(STORE_OPTIONS)
def add(username: str, password: str | None, groups: tuple[str, ...], **given: Any) -> None:
    """Make a user with a password, and print their id."""
    chosen = _password(password)
    click.echo(
        _as_admin(given, lambda admin: admin.add(username, chosen, _names(groups)), create=True)
    )


@command.command("set-password")
@click.argument("user")
@_project_option
@_password_option
@click.option("--name", metavar="USERNAME", help="For a user who has no username yet.")
@flags(STORE_OPTIONS)
def set_password(user: str, password: str | None, name: str | None, **given: Any) -> None:
    """Set a user's password, and log them out everywhere."""
    chosen = _password(password)
    _on_user(given, user, lambda admin, user_id: admin.set_password(user_id, chosen, name))
    click.echo(f"Set the password of {quote(user)}, and ended their logins.")


@command.command()
@click.argument("user")
@click.argument("chosen", metavar="[GROUP]...", nargs=-1)
@_project_option
@click.option("--add", "added", multiple=True, metavar="NAME", help="Join a group. Repeatable.")
@click.option("--remove", "removed", multiple=True, metavar="NAME", help="Leave one. Repeatable.")
@flags(STORE_OPTIONS)
def groups(
    user: str,
    added: tuple[str, ...],
    removed: tuple[str, ...],
    chosen: tuple[str, ...],
    **given: Any,
) -> None:
    """Print a user's groups. If GROUPs are given, the user is then in exactly those."""
    exactly = _names(chosen) if chosen else None
    names = _on_user(
        given,
        user,
        lambda admin, user_id: admin.change_groups(
            user_id, exactly, add=_names(added), remove=_names(removed)
        ),
    )
    click.echo(", ".join(map(_cell, names)))


@command.command()
@click.argument("user")
@_project_option
@flags(STORE_OPTIONS)
def logout(user: str, **given: Any) -> None:
    """Log a user out everywhere."""
    _on_user(given, user, Admin.log_out)
    click.echo(f"Logged {quote(user)} out everywhere.")


@command.command()
@click.argument("user")
@_project_option
@flags(STORE_OPTIONS)
def remove(user: str, **given: Any) -> None:
    """Remove a user, with their logins. Their username is free again."""
    _on_user(given, user, Admin.remove)
    click.echo(f"Removed {quote(user)}.")


def _on_user(given: dict[str, Any], user: str, work: Callable[[Admin, Json], Awaitable[_T]]) -> _T:
    async def find_and_work(admin: Admin) -> _T:
        return await work(admin, await admin.find(user))

    return _as_admin(given, find_and_work)


def _as_admin(
    given: dict[str, Any], work: Callable[[Admin], Awaitable[_T]], *, create: bool = False
) -> _T:
    settings = load_settings(given.pop("project"), given)
    return run(settings, _with_engine(settings, work, create))


async def _with_engine(
    settings: Settings, work: Callable[[Admin], Awaitable[_T]], create: bool
) -> _T:
    async with project_store(settings) as store:
        await store.open(create=create)
        # The engine is not started: it would wait for a store that is down.
        engine = Engine(store, replace(settings, permissions=False), upkeep=False)
        admin = Admin(engine)
        try:
            await engine.catalog.refresh()
            engine.catalog.current.set()
            return await work(admin)
        finally:
            await admin.close()
            await engine.stop()


def _password(given: str | None) -> str:
    if given is not None:
        return given
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    line = sys.stdin.buffer.readline().decode("utf-8-sig", "surrogateescape")
    return line.removesuffix("\n").removesuffix("\r")


def _names(lists: tuple[str, ...]) -> list[str]:
    return [name.strip() for names in lists for name in names.split(",") if name.strip()]


def _table(users: list[User]) -> str:
    rows = [["ID", "NAME", "ADDRESS", "PROVIDER", "GROUPS", "LAST SEEN"]]
    for user in users:
        seen = user.last_seen and time.strftime("%Y-%m-%d", time.gmtime(user.last_seen))
        lists = (",".join(map(_cell, names)) or "-" for names in (user.providers, user.groups))
        rows.append([*map(_cell, (user.id, user.name, user.email)), *lists, _cell(seen)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _cell(value: Json) -> str:
    if value is None:
        return "-"
    return value if isinstance(value, str) and value.isprintable() else quote(value)
