"""Background tasks that have an owner."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, TypeAlias, TypeVar

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_Then: TypeAlias = Callable[[asyncio.Task[Any]], None]


class Tasks:
    """Keeps the tasks that it starts, until they end."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], _Then | None] = {}

    def __len__(self) -> int:
        return len(self._running)

    def start(self, work: Coroutine[Any, Any, _T], then: _Then | None = None) -> asyncio.Task[_T]:
        """For work that handles its own errors. Whatever escapes is a bug, and is logged.

        `then` is called with the task when that has ended, in whatever way.
        """
        task = asyncio.get_running_loop().create_task(work)
        self._running[task] = then
        task.add_done_callback(self._finished)
        return task

    async def finish(self) -> None:
        """Wait until all have ended by themselves."""
        while self._running:
            await asyncio.wait(self._running)

    async def stop(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        then = self._running.pop(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("A background task failed", exc_info=error)
        if then:
            then(task)


async def together(works: Sequence[Awaitable[_T]]) -> list[_T]:
    """As `gather`, but none is still running when the first error is raised."""
    if len(works) == 1:
        return [await works[0]]
    futures = [asyncio.ensure_future(work) for work in works]
    try:
        # Most end at once, in one batch, and then only the first is waited for.
        return [await future for future in futures]
    except BaseException as error:
        if isinstance(error, asyncio.CancelledError):
            for future in futures:
                future.cancel()
        await asyncio.gather(*futures, return_exceptions=True)
        raise
