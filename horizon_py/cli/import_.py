"""`hz import`."""

import gc
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

import click

from horizon_py.cli.flags import Command, Switch, flags
from horizon_py.cli.progress import Progress
from horizon_py.cli.running import run
from horizon_py.cli.schema_files import apply_and_tell
from horizon_py.cli.stores import project_store
from horizon_py.config.load import load_settings
from horizon_py.config.options import STORE_OPTIONS
from horizon_py.config.settings import Settings
from horizon_py.engine.write.importing import importing
from horizon_py.errors import quote
from horizon_py.schema.stored import load_rules
from horizon_py.store.base import Metadata, NotInitialised, StoredRules
from horizon_py.transfer.backup import Backup
from horizon_py.transfer.importing import Import, checked_file
from horizon_py.transfer.options import DATE_ORDERS, DECIMALS, FORMATS, TYPES, ReadOptions
from horizon_py.transfer.restore import checked_backup


def _parsed(parse: Callable[[Any], Any], form: str) -> Callable[..., Any]:
    def callback(_context: click.Context, _option: click.Parameter, value: Any) -> Any:
        try:
            return parse(value) if value else None
        except ValueError:
            raise click.BadParameter(f"it takes {form}") from None

    return callback


@click.command(cls=Command)
@click.argument("paths", nargs=-1, metavar="[PROJECT] FILE", type=click.Path(path_type=Path))
@click.option("--collection", metavar="NAME", help="Load rows from CSV, TSV or JSON into this.")
@click.option("--force", cls=Switch, help="Replace documents and rules that differ.")
@click.option("--exact", cls=Switch, help="Restore a backup, and remove all that it lacks.")
@click.option("--dry-run", cls=Switch, help="Check the file and show it, but write nothing.")
@click.option("--as-is", cls=Switch, help="Restore a backup whose rows break its constraints.")
@click.option("--id", metavar="COLUMN", help="The column that holds the ids.")
@click.option(
    "--type",
    "types",
    metavar="COLUMN=TYPE",
    multiple=True,
    callback=_parsed(lambda given: dict(one.rsplit("=", 1) for one in given), "COLUMN=TYPE"),
    help=f"One of {', '.join(TYPES)}. May be repeated.",
)
@click.option(
    "--null",
    metavar="TEXT",
    multiple=True,
    callback=_parsed(frozenset, "text"),
    help="A cell that counts as empty, such as n/a. May be repeated.",
)
@click.option("--decimal", type=click.Choice(DECIMALS), help="Settles 1,234 and 1.234.")
@click.option("--date-order", type=click.Choice(DATE_ORDERS), help="Settles 03/04/2026.")
@click.option("--timezone", metavar="ZONE", help="For dates that name none. By default UTC.")
@click.option("--format", type=click.Choice(FORMATS), help="By default what the file holds.")
@click.option("--encoding", metavar="NAME", help="If not Unicode or Windows-1252.")
@click.option(
    "--delimiter",
    metavar="CHARACTER",
    callback=_parsed(lambda given: "\t" if given in ("tab", "\\t") else given, "a character"),
    help="What stands between cells, or the word tab.",
)
@click.option("--header-line", type=click.IntRange(1), metavar="N", help="The line of names.")
@click.option(
    "--skip-lines",
    metavar="N,N",
    multiple=True,
    callback=_parsed(lambda given: frozenset(map(int, ",".join(given).split(","))), "numbers"),
    help="Lines to leave out, such as units or totals.",
)
@flags(STORE_OPTIONS)
def command(
    paths: tuple[Path, ...],
    collection: str | None,
    force: bool,
    exact: bool,
    dry_run: bool,
    as_is: bool,
    **given: Any,
) -> None:
    """Load rows into a collection, or all that `hz export` wrote. - is standard input."""
    if len(paths) not in (1, 2):
        raise click.UsageError("Expected a file, with or without a project folder before it.")
    names = [field.name for field in fields(ReadOptions)]
    options = {name: value for name in names if (value := given.pop(name)) is not None}
    if collection is None and options:
        raise click.UsageError("Flags that describe a file's rows go with --collection.")
    if collection is not None and (as_is or exact):
        flag = "--as-is" if as_is else "--exact"
        raise click.UsageError(f"{flag} is for backups, and does not go with --collection.")
    settings = load_settings(paths[0] if len(paths) == 2 else Path(), given)
    name = str(paths[-1])
    # Rows are many objects and no cycles. Looking for cycles as often as usual takes a sixth.
    gc.set_threshold(100_000)
    with _seekable(paths[-1]) as file:
        if collection is None:
            work = _restore(settings, Backup(file, name), force, exact, dry_run, as_is)
        else:
            work = _import(settings, file, name, collection, ReadOptions(**options), force, dry_run)
        run(settings, work)


@contextmanager
def _seekable(path: Path) -> Iterator[IO[bytes]]:
    """The file is read more than once, which a pipe does not allow."""
    with sys.stdin.buffer if str(path) == "-" else path.open("rb") as file:
        if path.is_file() and str(path) != "-":
            yield file
        else:
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(file, copy)
                yield copy


async def _restore(
    settings: Settings, backup: Backup, force: bool, exact: bool, dry_run: bool, as_is: bool
) -> None:
    async with (
        project_store(settings, owner=not dry_run) as store,
        checked_backup(
            backup, store, Progress().show, force=force, exact=exact, as_is=as_is
        ) as restore,
    ):
        if not dry_run:
            await apply_and_tell(store, await restore.write())
        verb = "Would import" if dry_run else "Imported"
        click.echo(f"{verb} {restore.total} documents into {store.description}.")
        if leftovers := restore.leftovers():
            if exact:
                click.echo(f"{'Would remove' if dry_run else 'Removed'} what the file lacks:")
            else:
                click.echo("What the file lacks stays in the store, unless you pass --exact:")
            for line in leftovers:
                click.echo(f"  {line}")


async def _import(
    settings: Settings,
    file: IO[bytes],
    name: str,
    collection: str,
    options: ReadOptions,
    force: bool,
    dry_run: bool,
) -> None:
    async with project_store(settings, whole=False) as store:
        metadata = Metadata({}, {}, StoredRules([], {}))
        with suppress(NotInitialised):
            await store.open(create=False)
            metadata = await store.metadata()
        async with checked_file(
            *(file, name, collection, store, metadata, load_rules(metadata.rules)[0].constraints),
            options=options,
            limits=settings.limits,
            replace=force,
            progress=Progress().show,
        ) as job:
            _describe(job, with_rows=dry_run)
            is_new = collection not in metadata.collections
            if not dry_run:
                if is_new:
                    await store.open(create=True)
                    await store.create_collection(collection)
                async with importing(store, settings.limits) as importer:
                    await job.write(importer)
            counts = [f"{job.new} new rows"]
            counts += [f"{job.replaced} that replace others"] * bool(job.replaced)
            skipped = f" {job.unchanged} were there already." * bool(job.unchanged)
            click.echo(
                f"{'Would import' if dry_run else 'Imported'} {' and '.join(counts)} into "
                f"{'the new collection ' * is_new}{collection}.{skipped}"
            )


def _describe(job: Import, *, with_rows: bool) -> None:
    names = [quote(column.name, 60) for column in job.columns]
    width = max(map(len, names), default=0)
    for name, column in zip(names, job.columns, strict=True):
        click.echo(f"{name:{width}}  {column.type}{' (declared)' * column.declared}")
    if with_rows:
        for row in job.first_rows:
            click.echo(quote(row, 1000))
    for note in job.notes:
        click.echo(f"Note: {note}", err=True)
