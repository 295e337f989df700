"""Calls of many clients, sent to the store together.

When the store is idle, a call leaves at the end of the event loop's current turn. A second batch
may run beside the first, once it is as large or has waited a moment: a commit of four rows takes
the store about as long as one of forty, and would keep the forty out.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Final, Generic, TypeVar

from horizon_py.engine.state.tasks import Tasks

BATCH_ITEMS: Final = 1000

_BATCH_BYTES = 4 * 1024 * 1024
_BATCHES_AT_ONCE = 2
_FILL_SECONDS = 0.03

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Batcher(Generic[_Item, _Result]):
    def __init__(
        self, tasks: Tasks, run: Callable[[list[_Item]], Awaitable[Sequence[_Result]]]
    ) -> None:
        self._tasks = tasks
        self._run = run
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[tuple[_Item, int, asyncio.Future[_Result]]] = deque()
        self._running: list[int] = []
        """The size of each batch that the store has."""
        self._starting = False
        self._filling: asyncio.TimerHandle | None = None

    @property
    def is_idle(self) -> bool:
        return not (self._waiting or self._running)

    def submit(self, item: _Item, size: int) -> asyncio.Future[_Result]:
        future = self._loop.create_future()
        self._waiting.append((item, size, future))
        self._start_if_due()
        return future

    def _start_if_due(self) -> None:
        if self._starting or not self._waiting or len(self._running) >= _BATCHES_AT_ONCE:
            return
        if not self._running or len(self._waiting) >= self._running[-1]:
            self._start()
        elif self._filling is None:
            self._filling = self._loop.call_later(_FILL_SECONDS, self._start)

    def _start(self) -> None:
        if self._filling is not None:
            self._filling.cancel()
            self._filling = None
        self._starting = True
        self._tasks.start(self._run_batch())

    async def _run_batch(self) -> None:
        items: list[_Item] = []
        futures = []
        total = 0
        while self._waiting and len(items) < BATCH_ITEMS and total < _BATCH_BYTES:
            item, size, future = self._waiting.popleft()
            total += size
            items.append(item)
            futures.append(future)
        self._running.append(len(items))
        self._starting = False
        self._start_if_due()
        try:
            results = await self._run(items)
        except Exception as error:
            for future in futures:
                if not future.done():
                    future.set_exception(error)
        else:
            for future, result in zip(futures, results, strict=True):
                if not future.done():
                    future.set_result(result)
        self._running.remove(len(items))
        self._start_if_due()
