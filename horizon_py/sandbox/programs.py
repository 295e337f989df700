"""The validators that a sandbox has seen, and the log of their faults."""

import json
import logging
import math
from dataclasses import dataclass, field
from time import monotonic

from horizon_py.errors import quote
from horizon_py.rules.model.validator import Validator
from horizon_py.sandbox.compile import compile_source
from horizon_py.sandbox.excerpts import Fields

_log = logging.getLogger(__name__)

_QUIET_SECONDS = 10.0


@dataclass(slots=True, eq=False)
class Program:
    number: int
    label: str
    definition: bytes
    """What a runner needs to load it."""
    error: str | None
    seen: tuple[Fields, ...] | None
    overran_for: set[int] = field(default_factory=set)
    """Hashes of the contexts for which it has overrun in the fast lane, until `suspect_until`."""
    suspect_until: float = -math.inf
    quiet_until: float = -math.inf

    def log_fault(self, cause: str) -> None:
        now = monotonic()
        if now >= self.quiet_until:
            self.quiet_until = now + _QUIET_SECONDS
            _log.warning("Validator %s failed: %s", quote(self.label), quote(cause, 400))


def make_program(number: int, validator: Validator) -> Program:
    factory, error, seen = compile_source(validator.source, validator.export)
    passing, reads_only = not validator.denying, seen is not None
    definition = json.dumps([number, factory, validator.truthy, passing, reads_only]).encode()
    return Program(number, validator.label, definition, error, seen)
