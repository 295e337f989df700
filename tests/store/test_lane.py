"""The embedded store's threads."""

import asyncio
import threading

from horizon_py.store.sqlite.catalog import UNREAD
from horizon_py.store.sqlite.lane import Lane


async def test_light_jobs_pass_the_heavy_ones_that_wait():
    batches, begun, go_on = [], threading.Event(), threading.Event()

    def work(jobs):
        begun.set()
        go_on.wait(30)
        return UNREAD, jobs

    lane = Lane("test", work, lambda catalog, jobs, results: batches.append(jobs), print)
    futures = [lane.submit(name, heavy=True) for name in "AB"]
    await asyncio.to_thread(begun.wait, 30)
    futures += [lane.submit(name) for name in "cd"]
    await asyncio.sleep(0)
    go_on.set()
    await lane.close(lambda: None)
    assert batches == [["A"], ["c", "d"], ["B"]]
    assert [future.result() for future in futures] == list("ABcd")
