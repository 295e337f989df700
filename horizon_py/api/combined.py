"""Several queries, read as one."""

import asyncio
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from typing import Any

from horizon_py.api.queries import Query


class Combined:
    """Dicts and lists with queries in them. Its result has each query's result in its place."""

    def __init__(self, shape: Any) -> None:
        self._queries: list[Query | Combined] = []
        self._shape = self._gather(shape)

    async def fetch(self, *, versions: bool = False) -> Any:
        values = await asyncio.gather(*(query.fetch(versions=versions) for query in self._queries))
        return _fill(self._shape, dict(enumerate(values)))

    async def watch(self, *, versions: bool = False) -> AsyncGenerator[Any, None]:
        """A result once every query has one, and another after each change."""
        latest: dict[int, Any] = {}
        news: asyncio.Queue[tuple[int, Any, Exception | None]] = asyncio.Queue(1)

        async def follow(place: int, query: Query | Combined) -> None:
            try:
                async with aclosing(query.watch(versions=versions)) as values:
                    async for value in values:
                        await news.put((place, value, None))
            except Exception as error:
                await news.put((place, None, error))

        tasks = [asyncio.create_task(follow(*pair)) for pair in enumerate(self._queries)]
        try:
            if not tasks:
                yield _fill(self._shape, latest)
            while tasks:
                place, value, error = await news.get()
                if error:
                    raise error
                latest[place] = value
                if len(latest) == len(tasks):
                    yield _fill(self._shape, latest)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _gather(self, shape: Any) -> Any:
        if isinstance(shape, Query | Combined):
            self._queries.append(shape)
            return _Place(len(self._queries) - 1)
        if isinstance(shape, Mapping):
            return {name: self._gather(part) for name, part in shape.items()}
        return [self._gather(part) for part in shape] if isinstance(shape, list | tuple) else shape


class _Place(int):
    """Where the result of the query with this number goes."""


def _fill(shape: Any, values: dict[int, Any]) -> Any:
    if isinstance(shape, dict):
        return {name: _fill(part, values) for name, part in shape.items()}
    if isinstance(shape, list):
        return [_fill(part, values) for part in shape]
    return values[shape] if isinstance(shape, _Place) else shape
