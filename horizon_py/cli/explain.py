"""`hz explain`."""

from pathlib import Path
from typing import Any

import click
import msgspec

from horizon_py.cli.flags import flags, project_argument
from horizon_py.cli.running import run
from horizon_py.cli.stores import project_store
from horizon_py.config.load import load_settings
from horizon_py.config.options import STORE_OPTIONS
from horizon_py.config.settings import Settings
from horizon_py.engine.engine import Engine
from horizon_py.query.values import Doc
from horizon_py.ruletools.explain.explain import Explanation, explain, find_principal


@click.command()
@click.argument("request")
@project_argument
@click.option("--as", "user_id", metavar="USER", help="A user's id. By default, a visitor asks.")
@click.option("--provider", metavar="NAME", help="How the user logged in, such as anonymous.")
@click.option("--claims", metavar="JSON", help="The claims of the user's token.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@flags(STORE_OPTIONS)
def command(
    request: str,
    project: Path,
    user_id: str | None,
    provider: str | None,
    claims: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Say how the stored rules judge a request, and write nothing.

    REQUEST is written as for the client: "collection('notes').findAll({owner: 'ada'})".
    """
    if user_id is None and (provider or claims):
        raise click.UsageError("A visitor has no provider and no claims. Name a user with --as.")
    settings = load_settings(project, given)
    found = run(settings, _explain(settings, request, user_id, provider, _claims(claims)))
    click.echo(msgspec.json.encode(found.to_json()) if as_json else "\n".join(found.lines()))


def _claims(text: str | None) -> Doc:
    try:
        return msgspec.json.decode(text or "{}", type=Doc)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise click.UsageError(f"--claims takes a JSON object: {error}") from None


async def _explain(
    settings: Settings, request: str, user_id: str | None, provider: str | None, claims: Doc
) -> Explanation:
    async with project_store(settings) as store:
        await store.open(create=False)
        # The engine is not started: it would wait for a store that is down, and may initialise one.
        engine = Engine(store, settings, upkeep=False)
        try:
            await engine.catalog.refresh()
            engine.catalog.current.set()
            principal = await find_principal(engine, user_id, provider, claims)
            return await explain(engine, principal, request)
        finally:
            await engine.stop()
