"""Work that waits for a lane. A job is sent in pieces, and has one piece in flight at most."""

import asyncio
from collections.abc import Hashable, Sequence

from horizon_py.sandbox import excerpts, frames
from horizon_py.sandbox.programs import Program

_STEP_CALLS = 128
_STEP_BYTES = 32 * 1024
_SWEEP_CALLS = frames.MOST_CALLS * 3 // 4
_SWEEP_BYTES = 256 * 1024
_FEWEST_CUT = 8
"""Cutting fewer calls down would cost the event loop more than it saves the worker."""
_SMALL_CONTEXT = 256
_SLOW_CONTEXTS = 2
"""After this many in one sweep, the documents are the likely cause, and the sweep gives up."""


def _step(context_size: int, calls: Sequence[bytes], start: int) -> Sequence[bytes]:
    """As many calls from `start` as make one step, and at least one."""
    step = calls[start : start + _STEP_CALLS]
    while len(step) > 1 and sum(map(len, step)) + context_size * len(step) > _STEP_BYTES:
        step = step[: len(step) // 2]
    return step


class Judgement:
    """Calls for one context."""

    verdicts = ""
    sent = 0
    losses = 0
    _excerpts: excerpts.Excerpts | None = None

    def __init__(
        self,
        program: Program,
        context: bytes,
        calls: Sequence[bytes],
        owner: Hashable,
        future: asyncio.Future[str],
    ) -> None:
        self.program = program
        self.context = context
        self.calls = calls
        if len(calls) >= _FEWEST_CUT:
            self._excerpts = excerpts.of_calls(program.seen, calls)
            self.calls = self._excerpts.distinct
        self.owner = owner
        self.future = future
        # Recognises the client later without keeping it alive. The context is mixed in since an
        # object's hash is its address, which the next connection may get.
        self.caller = hash((owner, context))

    def piece(self) -> bytes:
        """The next record to send. Sets `sent` to the number of verdicts that it asks for."""
        calls = self.calls
        if len(calls) > 1:
            calls = _step(len(self.context), calls, len(self.verdicts))
        self.sent = len(calls)
        return b"[%d,%b,%b]" % (self.program.number, self.context, b",".join(calls))

    def record(self, verdicts: str) -> bool:
        """Takes verdicts for the start of the last piece, and says whether the job is over."""
        if self.future.done():
            return True
        self.verdicts += verdicts
        if len(self.verdicts) < len(self.calls):
            return False
        cut = self._excerpts
        self.future.set_result(self.verdicts if cut is None else cut.spread(self.verdicts))
        return True

    def give_up(self) -> None:
        self.record("0" * (len(self.calls) - len(self.verdicts)))


class Sweep:
    """Every context against every call: a step's worth of calls for each context, then the next."""

    def __init__(
        self,
        program: Program,
        contexts: Sequence[bytes],
        calls: Sequence[bytes],
        future: asyncio.Future[list[str | None]],
    ) -> None:
        self.program = program
        # Sweeps for one audience take turns as one client, however many of them there are.
        self.context = contexts[0]
        self.owner: Hashable = (program, self.context)
        self.caller = hash(self.owner)
        self.future = future
        self.sent = 0
        self.losses = 0
        self._context_excerpts = excerpts.of_contexts(program.seen, contexts)
        self._call_excerpts = excerpts.of_calls(program.seen, calls)
        self._contexts = contexts = self._context_excerpts.distinct
        self._calls = calls = self._call_excerpts.distinct
        self._context_size = max(map(len, contexts))
        self._waiting: Sequence[int] = range(len(contexts))
        """The contexts that have not proved slow."""
        self._position = 0
        self._calls_done = 0
        self._step = _step(self._context_size, calls, 0)
        self._results = [""] * len(contexts)

    def piece(self) -> bytes:
        width, calls = len(self._step), b",".join(self._step)
        room = min(_SWEEP_CALLS // width, _SWEEP_BYTES // (self._context_size + len(calls)))
        chosen = self._waiting[self._position : self._position + max(room, 1)]
        self.sent = len(chosen) * width
        contexts = b",".join(map(self._contexts.__getitem__, chosen))
        together = 1
        if self.program.seen is not None and self._context_size <= _SMALL_CONTEXT:
            # No such context can be what makes a step slow, so a step may have several.
            together = max(min(_STEP_CALLS // width, _STEP_BYTES // len(calls)), 1)
        return b"[-%d,[%d,%b],%b]" % (self.program.number, together, contexts, calls)

    def record(self, verdicts: str) -> bool:
        if self.future.done():
            return True
        width, results = len(self._step), self._results
        starts = range(0, len(verdicts), width)
        chosen = self._waiting[self._position : self._position + len(starts)]
        for index, start in zip(chosen, starts, strict=True):
            results[index] += verdicts[start : start + width]
        self._position += len(starts)
        if self._position == len(self._waiting):
            self._position = 0
            self._calls_done += width
            self._step = _step(self._context_size, self._calls, self._calls_done)
            if not self._step or not self._waiting:
                self.give_up()
        return self.future.done()

    def skip_context(self) -> None:
        """Leaves the next context undecided."""
        self._waiting = [*self._waiting[: self._position], *self._waiting[self._position + 1 :]]
        if len(self._contexts) - len(self._waiting) >= _SLOW_CONTEXTS:
            self.give_up()
        self.record("")

    def give_up(self) -> None:
        if not self.future.done():
            width, spread = len(self._calls), self._call_excerpts.spread
            whole = {text: spread(text) for text in set(self._results) if len(text) == width}
            results = list(map(whole.get, self._results))
            places = self._context_excerpts.places
            self.future.set_result(results if places is None else [results[n] for n in places])


Job = Judgement | Sweep
