"""Reads a schema from its file, and applies it while saying what changes."""

import asyncio
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from horizon_py.cli.progress import Progress
from horizon_py.config.load import load_settings
from horizon_py.config.settings import Settings
from horizon_py.config.text import decode_text
from horizon_py.engine.write.renames import redirect_cascades
from horizon_py.engine.write.stored_rows import check_stored
from horizon_py.engine.write.upgrade import finish_upgrade
from horizon_py.errors import SetupError
from horizon_py.functions.project import Project, functions_file, load_project
from horizon_py.query.indexes import Index, describe_index
from horizon_py.ruletools.check.findings import SchemaFile
from horizon_py.schema.apply import apply_changes
from horizon_py.schema.dialect import dialect_warnings
from horizon_py.schema.diff import Changes
from horizon_py.schema.model import Schema
from horizon_py.store.base import Store

_LAG_SECONDS = 1.2
"""How long a running gateway may go on writing under the rules that were just replaced."""


def schema_file_of(project: Path, settings: Settings | None = None) -> Path:
    """The file that a command means when it is given none: `schema_file`, or else the default."""
    return (settings or load_settings(project, {})).schema_file or project / ".hz" / "schema.toml"


def warn_of_dialect(schema: Schema) -> None:
    for rule, text in dialect_warnings(schema.compiled):
        click.echo(f"{schema.locate(rule, None)}: warning: {rule.label}: {text}", err=True)


def read_schema_file(path: Path) -> SchemaFile:
    """`-` is standard input. Validator files are beside the schema."""
    if str(path) == "-":
        return SchemaFile.parse(decode_text(sys.stdin.buffer.read(), "<stdin>"), "<stdin>", Path())
    return SchemaFile.read(path)


def read_schema(path: Path) -> Schema:
    return read_schema_file(path).schema


def functions_to_check(settings: Settings) -> Project | None:
    """The project's functions and hooks. None if they do not load, which stops no schema."""
    source = functions_file(settings)
    try:
        with redirect_stdout(sys.stderr):  # The functions file may print.
            return load_project(source) if source else Project()
    except SetupError as error:
        click.echo(f"{error}\nThe functions did not load, so no hook is checked.", err=True)
        return None


async def apply_and_tell(store: Store, changes: Changes, *, upgrade: bool = True) -> bool:
    """Whether it changed anything. A server passes `upgrade=False`, and upgrades as it serves."""
    progress = Progress()

    def building(collection: str, index: Index, fraction: float) -> None:
        progress.show(f"building index {collection} {describe_index(index)}: {fraction:.0%}")

    for line in changes.lines():
        click.echo(line)
    await apply_changes(store, changes, building, check_stored)
    # The cascades that version 0.2.0 has left must be in the queue to follow a rename.
    upgraded = bool(upgrade or changes.renamed_from) and await finish_upgrade(store)
    if changes.earlier_names or changes.dropped_collections:
        await redirect_cascades(store, changes.earlier_names)
    if changes.constrains_stored_rows:
        await asyncio.sleep(_LAG_SECONDS)
        if late := await check_stored(store, changes.new_constraints, changes.old_constraints):
            opening = "warning: the schema is in force, but rows written meanwhile break it:"
            click.echo("\n".join([opening, *late]), err=True)
    return upgraded or not changes.empty
