"""An engine's parts, changed so that a request is judged in full and leaves no trace."""

import asyncio
import dataclasses
from collections import Counter
from collections.abc import Hashable, Sequence

from horizon_py.engine.engine import Engine
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.guard import Guard
from horizon_py.rules.model.validator import Validator
from horizon_py.sandbox.pool import Sandbox


class DryRun:
    """Its `finder` and `guard` enforce the rules stored now, and create nothing."""

    def __init__(self, real: Engine) -> None:
        self.verdicts: dict[Validator, Counter[str]] = {}
        """How often each validator said "1" and "0"."""
        catalog = Catalog(
            real.store, real.tasks, permissions=True, create_collections=False, create_indexes=False
        )
        # This catalog is never refreshed, so it must not wait for an index to be finished.
        catalog.metadata = dataclasses.replace(real.catalog.metadata, building={})
        catalog.ruleset = catalog.stored_rules = real.catalog.stored_rules
        catalog.current.set()
        self.finder = Finder(real.documents, catalog, real.limits)
        self.guard = Guard(catalog, _WitnessedSandbox(real, self.verdicts), real.refusals)


class _WitnessedSandbox(Sandbox):
    """Starts no worker of its own."""

    def __init__(self, real: Engine, verdicts: dict[Validator, Counter[str]]) -> None:
        super().__init__(real.limits)
        self._real = real.guard.sandbox
        self._verdicts = verdicts

    def judge(
        self,
        validator: Validator,
        context: bytes,
        calls: Sequence[bytes],
        owner: Hashable,
        *,
        slow: bool = False,
    ) -> asyncio.Future[str]:
        async def witness() -> str:
            # The time is charged to this run, and not to the user whom it impersonates.
            verdicts = await self._real.judge(validator, context, calls, id(self), slow=slow)
            if verdicts:
                self._verdicts.setdefault(validator, Counter()).update(verdicts)
            return verdicts

        return asyncio.ensure_future(witness())
