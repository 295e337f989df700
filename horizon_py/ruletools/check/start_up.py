"""A running server's warnings about the rules, indexes and hooks that it has in force."""

import asyncio
import logging
from contextlib import suppress

from horizon_py.config.settings import Settings
from horizon_py.engine.state.catalog import Catalog
from horizon_py.errors import SetupError
from horizon_py.functions.project import Project
from horizon_py.functions.runtime import Runtime
from horizon_py.ruletools.check.design import Design
from horizon_py.ruletools.check.findings import Finding, SchemaFile
from horizon_py.ruletools.check.mistakes import find_mistakes
from horizon_py.store.base import USERS, Metadata

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2


class SchemaWarnings:
    """Logs each mistake once, for as long as it stays."""

    def __init__(self, settings: Settings, catalog: Catalog, functions: Runtime) -> None:
        self._settings = settings
        self._catalog = catalog
        self._functions = functions
        self._checked: tuple[Metadata, Project] | None = None
        self._told: list[Finding] = []

    def tell(self) -> None:
        """Call it once the catalog is loaded. It does nothing if nothing has changed."""
        in_force = self._catalog.metadata, self._functions.project
        if in_force == self._checked:
            return
        self._checked = metadata, project = in_force
        found = find_mistakes(Design.of_store(metadata, self._catalog.stored_rules), project)
        if self._settings.auto_create_collection and metadata.collections.keys() <= {USERS}:
            # A prototype has declared nothing, and its first requests will make the collections.
            found = [finding for finding in found if finding.kind != "unknown-collection"]
        for finding in self._not_waived([each for each in found if each not in self._told]):
            log.warning("%s", finding)
        self._told = found

    async def follow(self) -> None:
        """For dev mode, in which the schema and the functions are reloaded."""
        while True:
            await self._catalog.current.wait()
            self.tell()
            await asyncio.sleep(_POLL_SECONDS)

    def _not_waived(self, findings: list[Finding]) -> list[Finding]:
        """A store keeps no comments, but the project's schema file may be at hand."""
        usual = self._settings.project_path / ".hz" / "schema.toml"
        with suppress(SetupError, OSError):
            if findings:
                return SchemaFile.read(self._settings.schema_file or usual).placed(findings)
        return findings
