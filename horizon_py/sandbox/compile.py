"""Checks a validator's source, and turns it into a factory that workers can precompile."""

import functools
import json
import threading
import time
from typing import NamedTuple

import _quickjs

from horizon_py.rules.model.validator import Validator
from horizon_py.sandbox.excerpts import Fields
from horizon_py.sandbox.reads_only import fields_seen, reads_only
from horizon_py.sandbox.realm import open_realm

_CPU_SECONDS = 0.5
_MEMORY_BYTES = 64 * 1024 * 1024
_SOURCES_PER_CONTEXT = 200
_MOST_ERROR_LENGTH = 300


class Compiled(NamedTuple):
    factory: str | None
    """JavaScript for a function that evaluates the source afresh and returns the validator."""
    error: str | None
    seen: tuple[Fields, ...] | None = None
    """What it sees of each argument. None unless it only reads."""


def compile_error(validator: Validator) -> str | None:
    """Why the validator does not compile to a function, in one line, or None if it does."""
    return compile_source(validator.source, validator.export).error


@functools.lru_cache(maxsize=4096)
def compile_source(source: str, export: str | None) -> Compiled:
    reused = _compiler.uses > 0
    compiled = _compiler.compile(source, export)
    if compiled.error is not None and reused:
        # Memory that earlier sources hold must not fail this one, and an error renews the context.
        compiled = _compiler.compile(source, export)
    return compiled


class _Compiler(threading.local):
    """A reusable context. There is one for each thread, since a context cannot change threads."""

    uses = 0

    def compile(self, source: str, export: str | None) -> Compiled:
        if self.uses == 0:
            self._context, self._compile = open_realm("compile.js")
            self._context.set_memory_limit(_MEMORY_BYTES)
            self._context.set_time_limit(_CPU_SECONDS)
        started = time.process_time()
        try:
            answer = self._compile(json.dumps([source, export]))
            factory, error, function, clean = json.loads(answer)
        except _quickjs.JSException:
            late = time.process_time() - started >= _CPU_SECONDS
            factory, function, clean = None, None, False
            error = "evaluating it takes too long" if late else "evaluating it failed"
        self.uses = (self.uses + 1) % _SOURCES_PER_CONTEXT if clean and error is None else 0
        if error is not None:
            line = "".join(c if c.isprintable() else " " for c in error[:_MOST_ERROR_LENGTH])
            return Compiled(None, line)
        return Compiled(
            factory, None, fields_seen(function) if reads_only(source, function) else None
        )


_compiler = _Compiler()
