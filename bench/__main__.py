"""The command line: which runs to make, in which order, and where the report goes."""

import resource
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import click
import msgspec

from bench.chart import chart
from bench.errors import BenchError
from bench.goals import judge
from bench.job import Job, Sample
from bench.machine import describe
from bench.publish import publish
from bench.results import Results, figure
from bench.runner import Run, Runner, generate_load
from bench.tables import markdown
from bench.targets.horizon import time_dev_start
from bench.workloads import CASES, EXTRA, MAIN, OURS, TARGETS, WORKLOADS, Workload

_DEV_START = "dev-start"
_COUNT = click.IntRange(1, 100)
_SECONDS = click.FloatRange(0.01, 50)  # The stock client's first keepalive is due at 60.


def _list_option(
    name: str, choices: Collection[str], groups: Mapping[str, Collection[str]]
) -> Callable[[Any], Any]:
    known = ", ".join([*choices, *groups])

    def parse(context: click.Context, option: click.Parameter, text: str) -> list[str]:
        chosen = {each for word in text.split(",") for each in groups.get(word, [word])}
        if unknown := chosen.difference(choices):
            raise click.BadParameter(f"{min(unknown)!r} is not one of {known}.")
        return [each for each in choices if each in chosen]

    default, text = ",".join(choices), f"Some of these, with commas: {known}.  [default: all]"
    return click.option(
        name, name[1:3], default=default, callback=parse, help=text, show_default=False
    )


@click.command(context_settings={"show_default": True})
@_list_option(
    "--workloads",
    [*WORKLOADS, _DEV_START],
    {"main": MAIN, "extra": [*EXTRA, _DEV_START]}
    | {name: [each.name for each in case] for name, case in CASES.items()},
)
@_list_option("--targets", TARGETS, {"ours": OURS})
@click.option("--runs", "-r", type=_COUNT, help="Runs of each workload, if not its own 3 or 1.")
@click.option("--duration", "-d", type=_SECONDS, help="Seconds measured, if not its own.")
@click.option(
    "--warmup", default=0.7, type=_SECONDS, help="Seconds of load before; 3x to 9x on Horizon 2.0."
)
@click.option("--shrink", default=1, type=_COUNT, help="Divide rows and watchers by this.")
@click.option(
    "--profile",
    type=click.Path(dir_okay=False, resolve_path=True, path_type=Path),
    help="Record horizon-py with py-spy: a flame graph (.svg), speedscope (.json) or folded stacks."
    " With several workloads or stores, their names are added to the file's.",
)
@click.option(
    "--out",
    default=Path(__file__).parent / "results",
    show_default="bench/results",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    help="Folder for the report and the servers' data: it should be on a real disk.",
)
@click.option("--amend", is_flag=True, help="Keep the last report's figures for what is not run.")
@click.option(
    "--publish",
    "publishing",
    is_flag=True,
    help="Write the tables and the chart of docs/performance.md, if every figure is there.",
)
def main(
    workloads: list[str],
    targets: list[str],
    runs: int | None,
    duration: float | None,
    warmup: float,
    shrink: int,
    profile: Path | None,
    out: Path,
    amend: bool,
    publishing: bool,
) -> None:
    """Measures horizon-py, Horizon 2.0 and PocketBase under the same load.

    The exit status is 1 if any run failed or got a wrong answer. A missed goal is only reported.
    """
    chosen = [WORKLOADS[name].shrunk(shrink) for name in workloads if name != _DEV_START]
    plan = list(_interleave(chosen, targets, runs))
    dev_starts = (runs or 3) if _DEV_START in workloads and "sqlite" in targets else 0
    if not plan and not dev_starts:
        raise click.UsageError("None of those workloads runs on any of those targets.")
    profiles = _profile_files(profile, plan) if profile else {}
    method = (
        "one of crowd, live-count, write-unique and write-references; otherwise three"
        if runs is None
        else f"{runs} of each workload"
    )
    method += f", of {duration:g} s" if duration else ""
    method += f", SHRUNK {shrink}-fold" if shrink > 1 else ""
    method += ", UNDER A PROFILER" if profile else ""
    if publishing and (shrink > 1 or profile):
        raise click.UsageError("A shrunk or profiled run cannot be published.")
    earlier = _last_results(out, method) if amend else None
    _prepare_process()
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        try:
            results = Results(describe(targets, Path(scratch)))
        except BenchError as error:
            raise click.ClickException(f"{error} Or leave its target out with --targets.") from None
        results.setup["runs"] = method
        runner, started = Runner(Path(scratch), out / "seeds"), time.monotonic()
        runner.seed(plan)
        click.echo(f"[{time.monotonic() - started:.0f} s] The data is seeded.", err=True)
        with closing(runner.take_turns(plan)) as turns:
            for number, ((workload, target), turn) in enumerate(turns, 1):
                label = f"{workload.name} on {target}"
                file = profiles.get((workload.name, target))
                with _recording_failure(results, label), turn as endpoint:
                    job = Job(workload, endpoint, warmup, duration or workload.seconds, file)
                    results.add(workload.name, target, sample := generate_load(job))
                    progress = f"[{number}/{len(plan)}, {time.monotonic() - started:.0f} s]"
                    click.echo(f"{progress} {label}: {_summary(workload, sample)}", err=True)
        for _ in range(dev_starts):
            with _recording_failure(results, _DEV_START):
                folder = Path(tempfile.mkdtemp(dir=scratch))
                results.dev_start_seconds.append(time_dev_start(folder))
    if earlier:
        results.fill_from(earlier)
    _report(results, out)
    if publishing:
        try:
            publish(results)
        except BenchError as error:
            raise click.ClickException(str(error)) from None
    sys.exit(1 if results.failures else 0)


def _interleave(
    workloads: Sequence[Workload], targets: Sequence[str], runs: int | None
) -> Iterator[Run]:
    """Round by round, with another target first in each, so that drift favours none of them.

    A workload that runs once does so in the middle round, nearest to those it is compared with.
    """
    rounds = runs or max((workload.runs for workload in workloads), default=0)
    for number in range(rounds):
        for workload in workloads:
            order = [target for target in targets if target in workload.targets]
            if order and (runs or workload.runs > 1 or number == rounds // 2):
                first = number % len(order)
                yield from (Run(workload, target) for target in order[first:] + order[:first])


def _last_results(out: Path, method: str) -> Results:
    try:
        results = msgspec.json.decode((out / "results.json").read_bytes(), type=Results)
    except (OSError, msgspec.DecodeError) as error:
        raise click.UsageError(f"There is no report to amend: {error}") from None
    if results.setup["runs"] != method:
        raise click.UsageError(f"The last report's runs were different: {results.setup['runs']}.")
    return results


def _profile_files(file: Path, plan: Sequence[Run]) -> dict[tuple[str, str], str]:
    cells = {(workload.name, target) for workload, target in plan if target in OURS}
    if len(cells) == 1:
        return {cells.pop(): str(file)}
    return {cell: str(file.with_stem("-".join((file.stem, *cell)))) for cell in cells}


def _prepare_process() -> None:
    # The servers and the generator inherit this. Each needs a descriptor for every user.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # As an interrupt, it unwinds the stack, which ends the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@contextmanager
def _recording_failure(results: Results, label: str) -> Iterator[None]:
    try:
        yield
    except BenchError as error:
        # The cause may name this machine's paths, so it stays out of the report.
        results.failures.append(label)
        notes = getattr(error, "__notes__", [])
        click.echo("\n".join([f"FAILED {label}: {error}", *notes]), err=True)


def _summary(workload: Workload, sample: Sample) -> str:
    return (
        f"{figure(sample.rate)} {workload.unit}/s, p99 {figure(sample.p99_ms)} ms, CPU µs: "
        f"gateway {figure(sample.gateway_cpu_us)}, database {figure(sample.database_cpu_us)}, "
        f"generator {figure(sample.generator_cpu_us)}"
        + (f", {figure(sample.gateway_kb_per_watcher)} KB a watcher" if workload.watchers else "")
    )


def _report(results: Results, out: Path) -> None:
    goals = judge(results)
    text = markdown(results, goals)
    medians = {name: results.medians(name) for name in results.samples}
    content = msgspec.structs.asdict(results) | {"medians": medians, "goals": goals}
    (out / "results.md").write_text(text, "utf-8")
    (out / "results.json").write_bytes(msgspec.json.format(msgspec.json.encode(content)))
    (out / "chart.svg").write_text(chart(results), "utf-8")
    click.echo(text)


if __name__ == "__main__":
    main()
