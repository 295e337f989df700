"""The schema that `hz serve` applies by itself: `--schema-file`, or in dev mode its own."""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path

import click

from horizon_py.cli.schema_files import apply_and_tell, read_schema, schema_file_of
from horizon_py.cli.stores import metadata_or_new
from horizon_py.config.settings import Settings
from horizon_py.errors import HorizonError, SetupError
from horizon_py.schema.diff import Changes, plan_changes
from horizon_py.schema.model import Schema
from horizon_py.store.base import Metadata, Store

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2


class StartSchema:
    """Applies the file before the server starts and, in dev mode, whenever it is saved."""

    def __init__(self, settings: Settings) -> None:
        """Raises `SetupError` for a `schema_file` with a mistake, before anything has started."""
        self._file = schema_file_of(settings.project_path, settings)
        self._named = read_schema(self._file) if settings.schema_file else None
        self._prune = settings.prune_rules
        self._watched = self._file if settings.dev else None
        self._seen: list[object] = []

    async def apply(self, store: Store) -> None:
        """Before serving. This drops no collection or index, and rules only with `prune_rules`."""
        self._seen = self._stamps()
        if self._named:
            metadata = await metadata_or_new(store)
            prune = self._prune and not _has_rules_of_horizon(metadata)
            changes = plan_changes(metadata, self._named, update=not prune, keep_data=True)
            await store.open(create=True)
            await _apply_and_warn(store, self._file, self._named, changes)
        elif self._watched and self._watched.exists():
            await store.open(create=True)
            # Merely starting must not change the dialect of rules that Horizon 2.0 wrote.
            if (await store.metadata()).rules.options is not None:
                await self._reload(store, self._watched, update=True)

    async def follow(self, store: Store) -> None:
        """In dev mode, apply the file whenever it is saved. No collection or index is dropped."""
        earlier = self._seen
        while self._watched:
            await asyncio.sleep(_POLL_SECONDS)
            stamps = self._stamps()
            # Two looks must agree, or the editor may be halfway through saving.
            if stamps == earlier != self._seen and self._watched.exists():
                self._seen = stamps
                if await self._reload(store, self._watched, update=False):
                    click.echo(f"Reloaded {self._watched}")
            earlier = stamps

    async def _reload(self, store: Store, path: Path, *, update: bool) -> bool:
        try:
            schema = read_schema(path)
            metadata = await store.metadata()
            if _has_rules_of_horizon(metadata):
                raise SetupError(
                    "Horizon 2.0 wrote this database's rules, and may be serving them. "
                    "To replace them, run `hz schema apply` once."
                )
            changes = plan_changes(metadata, schema, update, keep_data=True)
            await _apply_and_warn(store, path, schema, changes)
        except (SetupError, HorizonError) as error:
            click.echo(f"{error}\nThe schema was not applied; the old one stays.", err=True)
            return False
        return True

    def _stamps(self) -> list[object]:
        """The text of the schema, and of the scripts beside it, which may hold its validators."""
        stamps: list[object] = []
        if self._watched:
            for path in (self._watched, *sorted(self._watched.parent.glob("*.js"))):
                with suppress(OSError):
                    stamps.append((path, path.read_bytes()))
        return stamps


def _has_rules_of_horizon(metadata: Metadata) -> bool:
    """Whether Horizon 2.0 wrote the rules, and more of them than the admins' own."""
    return metadata.rules.options is None and len(metadata.rules.groups) > 1


async def _apply_and_warn(store: Store, path: Path, schema: Schema, changes: Changes) -> None:
    await apply_and_tell(store, changes, upgrade=False)
    metadata = await store.metadata()
    if unchecked := sorted(name for name in metadata.unreachable if schema.collections.get(name)):
        log.warning(
            "These collections are out of reach, so their indexes were not checked: %s. "
            "Run `hz schema apply --update %s` when they are back.",
            ", ".join(unchecked),
            path,
        )
    if kept := plan_changes(metadata, schema, keep_data=True).rule_lines:
        log.warning(
            "The store has rules that the schema file lacks, and they stay in force. "
            "`hz schema apply %s` would change: %s",
            path,
            "; ".join(kept),
        )
