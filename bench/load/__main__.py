"""Reads a `Job` from standard input, runs it, and writes its `Sample` to standard output."""

import gc
import math
import sys
import time

import msgspec
import uvloop

from bench.errors import BenchError
from bench.job import Job, Sample
from bench.load.counts import CountedRows, Counts, LiveCount, NativeCounts
from bench.load.grants import Grants
from bench.load.horizon import HorizonApi
from bench.load.network import Network
from bench.load.pocketbase import PocketBaseApi
from bench.load.profiler import profiling
from bench.load.task_lists import LiveTaskLists, TaskLists
from bench.load.traffic import Reads, Scans, Traffic, Writes
from bench.load.transactions import Racers, Transfers
from bench.load.watches import Fanout, Inbox, Reconnect
from bench.usage import Usage, tree_usage
from bench.workloads import Kind

_TRAFFIC: dict[Kind, type[Traffic]] = {
    "read": Reads,
    "scan": Scans,
    "write": Writes,
    "transfer": Transfers,
    "race": Racers,
    "fanout": Fanout,
    "inbox": Inbox,
    "reconnect": Reconnect,
    "grants": Grants,
    "count": Counts,
    "count-rows": CountedRows,
    "count-native": NativeCounts,
    "live-count": LiveCount,
    "list": TaskLists,
    "live-list": LiveTaskLists,
}
_PATIENCE = 120
"""Seconds for any one phase, beyond the time that it is meant to take."""


def _usage(job: Job) -> tuple[Usage, Usage]:
    return tree_usage(job.endpoint.gateway_pid), tree_usage(job.endpoint.database_pid)


async def _measure(job: Job, network: Network) -> Sample:
    make_api = HorizonApi if job.endpoint.protocol == "horizon" else PocketBaseApi
    traffic = _TRAFFIC[job.workload.kind](job, make_api(network, job.endpoint.secret))
    await network.guard("connecting", traffic.connect(), _PATIENCE)
    await network.guard("trying the rules", traffic.prove_rules(), _PATIENCE)
    empty, started = _usage(job), time.perf_counter()
    await network.guard("opening watches", traffic.watch(), _PATIENCE)
    watch_seconds, watched = time.perf_counter() - started, _usage(job)
    await network.guard("warm-up", traffic.warm_up(), 9 * job.warmup + _PATIENCE)

    # Nothing is in flight at either end, so all of the CPU time belongs to counted operations.
    with profiling(job.endpoint.gateway_pid, job.profile):
        before = _usage(job)
        started, own_cpu = time.perf_counter(), time.process_time()
        work = traffic.drive(job.duration)
        latencies = await network.guard("measuring", work, job.duration + _PATIENCE)
        elapsed, own_cpu = time.perf_counter() - started, time.process_time() - own_cpu
        after = _usage(job)
    await network.guard("the last checks", traffic.verify(), _PATIENCE)

    latencies.sort()
    operations = len(latencies) * traffic.weight
    per_watcher = 1e-3 / job.workload.watchers if job.workload.watchers else 0
    return Sample(
        operations=operations,
        rate=operations / elapsed,
        p50_ms=latencies[math.ceil(len(latencies) * 0.5) - 1] * 1e3,
        p99_ms=latencies[math.ceil(len(latencies) * 0.99) - 1] * 1e3,
        gateway_cpu_us=(after[0].cpu - before[0].cpu) / operations * 1e6,
        database_cpu_us=(after[1].cpu - before[1].cpu) / operations * 1e6,
        generator_cpu_us=own_cpu / operations * 1e6,
        gateway_mb=after[0].memory / 1e6,
        database_mb=after[1].memory / 1e6,
        gateway_kb_per_watcher=(watched[0].memory - empty[0].memory) * per_watcher,
        database_kb_per_watcher=(watched[1].memory - empty[1].memory) * per_watcher,
        watch_seconds=watch_seconds,
    )


async def _run(job: Job) -> Sample:
    with Network(job.endpoint.port) as network:
        return await _measure(job, network)


def main() -> None:
    job = msgspec.json.decode(sys.stdin.buffer.read(), type=Job)
    gc.disable()  # A collection here would be counted as the server's latency.
    try:
        sample = uvloop.run(_run(job))
    except BenchError as error:
        sys.exit(str(error))
    except msgspec.DecodeError as error:
        sys.exit(f"Wrong answer, of the wrong shape: {error}")
    sys.stdout.buffer.write(msgspec.json.encode(sample))


if __name__ == "__main__":
    main()
