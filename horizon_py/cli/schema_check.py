"""`hz schema check`."""

import sys
from pathlib import Path

import click

from horizon_py.cli.schema_files import functions_to_check, schema_file_of
from horizon_py.config.load import load_settings
from horizon_py.errors import SetupError
from horizon_py.functions.project import Project
from horizon_py.ruletools.check.check import check_schema


@click.command()
@click.argument("file", default=".", type=click.Path(path_type=Path))
@click.option("--strict", is_flag=True, help="Exit with 1 on a warning too.")
def command(file: Path, strict: bool) -> None:
    """Find mistakes and holes in a schema. FILE is the project's by default."""
    path = schema_file_of(file) if file.is_dir() else file
    findings = check_schema(path, _functions_for(file))
    for finding in findings:
        click.echo(finding)
    count = f"{len(findings) or 'no'} warning{'' if len(findings) == 1 else 's'}"
    click.echo(f"{path}: no errors, {count}.")
    if findings and strict:
        sys.exit(1)


def _functions_for(given: Path) -> Project | None:
    """Those of the project that is named or has the file in its .hz, or else of the current one."""
    folder = given.absolute().parent
    project = given if given.is_dir() else folder.parent if folder.name == ".hz" else Path()
    try:
        settings = load_settings(project, {})
    except SetupError as error:
        click.echo(f"{error}\nThe settings did not load, so no hook is checked.", err=True)
        return None
    return functions_to_check(settings)
