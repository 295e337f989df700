"""Two processes on one store, and the clients that keep both busy while a test does them harm."""

import asyncio
from collections import Counter
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiohttp

from tests.faults.histories.checker import Ending
from tests.faults.histories.command import CommandProcess
from tests.faults.histories.workloads import SCHEMA, Bank
from tests.support.wire import Client, WireError, eventually

FUNCTIONS = Path(__file__).with_name("functions.py").read_text()


async def start_pair(site, *flags, functions=FUNCTIONS):
    """Two gateways or, on the embedded store, a gateway and a command."""
    (site.folder / ".hz").mkdir()
    (site.folder / ".hz" / "functions.py").write_text(functions)
    first = await site.serve(SCHEMA, *flags)
    admin = await site.admin()
    await Bank.open_accounts(admin)
    await admin.put("counters", {"id": "next", "number": 0})
    second = (
        site.prepare(None, *flags) if site.store_flags else site.add(CommandProcess(site.folder))
    )
    return first, await asyncio.to_thread(second.start)


class Recording:
    """Each process has a client for each workload, which sends one transaction after another."""

    def __init__(self, processes, workloads):
        self.endings = Counter()
        self._processes = processes
        self._answers = Counter()
        """By process and workload, the transactions that were committed or refused."""
        self._workloads = workloads
        self._is_over = False
        self._tasks = []

    @asynccontextmanager
    async def running(self, clients=1):
        pairs = [(one, workload) for one in self._processes for workload in self._workloads]
        self._tasks = [asyncio.create_task(self._work(*pair)) for pair in pairs * clients]
        try:
            yield self
        finally:
            self._is_over = True
            await asyncio.gather(*self._tasks)

    async def progresses(self, count, *processes):
        """Wait until each workload has had so many more answers from each of these, or of all."""
        pairs = [
            (p, workload) for p in processes or self._processes for workload in self._workloads
        ]
        start = self._answers.copy()

        def is_reached():
            assert not any(task.done() for task in self._tasks)
            return all(self._answers[pair] >= start[pair] + count for pair in pairs)

        await eventually(is_reached, 120)

    async def check(self, admin):
        """Raises `Anomaly`. Gives a summary."""
        for workload in self._workloads:
            await workload.check(admin)
        return ", ".join(f"{self.endings[ending]} {ending.name.lower()}" for ending in Ending)

    async def _work(self, process, workload):
        while not self._is_over:
            with suppress(OSError, aiohttp.ClientError, WireError):  # It is down, or not ready.
                await self._use(await Client.connect(process.url), process, workload)
            await asyncio.sleep(0.1)

    async def _use(self, client, process, workload):
        try:
            while not (self._is_over or client.socket.closed):
                ending = await workload.step(client)
                self.endings[ending] += 1
                if ending in (Ending.COMMITTED, Ending.REFUSED):
                    self._answers[process, workload] += 1
                else:
                    await asyncio.sleep(0.1)
        finally:
            await client.close()
