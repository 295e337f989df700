"""`hz schema apply`."""

import asyncio
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from horizon_py.cli.flags import Command, Switch, flags
from horizon_py.cli.running import run
from horizon_py.cli.schema_files import (
    apply_and_tell,
    functions_to_check,
    read_schema_file,
    schema_file_of,
    warn_of_dialect,
)
from horizon_py.cli.stores import metadata_or_new, project_store
from horizon_py.config.load import load_settings
from horizon_py.config.options import STORE_OPTIONS
from horizon_py.config.settings import Settings
from horizon_py.engine.write.stored_rows import check_stored
from horizon_py.errors import SetupError
from horizon_py.functions.project import Project
from horizon_py.ruletools.check.design import Design
from horizon_py.ruletools.check.findings import SchemaFile
from horizon_py.ruletools.check.mistakes import find_mistakes
from horizon_py.schema.apply import refuse_offenders
from horizon_py.schema.diff import Changes, plan_changes
from horizon_py.schema.stored import compile_rules, from_stored
from horizon_py.store.base import Metadata, NotInitialised, Store

_FOLLOW_SECONDS = 0.25
"""Time for a running server to notice, so that a script's next request meets the new rules."""


@click.command(cls=Command)
@click.argument("paths", nargs=-1, metavar="[PROJECT] [FILE]", type=click.Path(path_type=Path))
@click.option("--update", cls=Switch, help="Add and change, but remove nothing.")
@click.option("--force", cls=Switch, help="Drop the collections that the schema lacks.")
@click.option("--dry-run", cls=Switch, help="Say what would change, and change nothing.")
@flags(STORE_OPTIONS)
def command(
    paths: tuple[Path, ...], update: bool, force: bool, dry_run: bool, **given: Any
) -> None:
    """Put a schema in force. FILE is schema_file or .hz/schema.toml; - is standard input."""
    if len(paths) > 2:
        raise click.UsageError("Expected at most a project folder and a schema file.")
    names_project = len(paths) == 2 or (len(paths) == 1 and paths[0].is_dir())
    project, files = (paths[0], paths[1:]) if names_project else (Path(), paths)
    settings = load_settings(project, given)
    file = read_schema_file(files[0] if files else schema_file_of(project, settings))
    warn_of_dialect(file.schema)
    functions = functions_to_check(settings)
    run(settings, _apply(settings, file, functions, update, force, dry_run))


def _warn_of_mistakes(
    file: SchemaFile, functions: Project | None, metadata: Metadata, changes: Changes
) -> None:
    """In all that will be in force. With --update, that is more than the file has."""
    renamed = {old: new for new, old in changes.renamed_from.items()}
    indexes = {
        name: {index for index in present if (name, index) not in changes.dropped_indexes}
        for old, present in metadata.collections.items()
        if (name := renamed.get(old, old)) not in changes.dropped_collections
    }
    for name, declared in file.schema.collections.items():
        indexes.setdefault(name, set()).update(declared)
    rules = from_stored(changes.rules or metadata.rules)
    ruleset, _ = compile_rules(rules)
    design = Design(ruleset.rules, ruleset, indexes, rules)
    for finding in file.placed(find_mistakes(design, functions)):
        click.echo(finding, err=True)


async def _rehearse(store: Store, changes: Changes) -> None:
    for line in changes.lines():
        click.echo(line)
    if changes.constrains_stored_rows:
        with suppress(NotInitialised):
            await store.open(create=False)
            await refuse_offenders(store, changes, partial(check_stored, prepare=False))
    click.echo("Dry run: nothing was changed.")


async def _apply(
    settings: Settings,
    file: SchemaFile,
    functions: Project | None,
    update: bool,
    force: bool,
    dry: bool,
) -> None:
    async with project_store(settings) as store:
        # Planned before anything is made, so that a mistake leaves no empty store behind.
        metadata = await metadata_or_new(store)
        changes = plan_changes(metadata, file.schema, update)
        _warn_of_mistakes(file, functions, metadata, changes)
        if dry:
            await _rehearse(store, changes)
            return
        if changes.dropped_collections and not force:
            raise SetupError(
                'Run with "--force" to continue, or with "--update" to keep them.\n'
                "These collections would be removed along with their data:\n"
                + ", ".join(changes.dropped_collections)
            )
        await store.open(create=True)
        changed = await apply_and_tell(store, changes)
        if changes.rules is not None:
            await asyncio.sleep(_FOLLOW_SECONDS)
        outcome = "Applied to" if changed else "Nothing to change in"
        click.echo(f"{outcome} {store.description}.")
