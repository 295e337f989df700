"""The hardware and the versions, without which a figure means little."""

import os
import platform
import re
from collections.abc import Collection
from pathlib import Path

import apsw

from bench.programs import find_program
from bench.targets.process import run_command
from horizon_py import __version__


def describe(targets: Collection[str], scratch: Path) -> dict[str, str]:
    """Also fails at once, rather than minutes in, if a target's program is missing."""
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    disk = run_command(["df", "--output=fstype", str(scratch)]).split()[-1]
    setup = {
        "hardware": f"{len(os.sched_getaffinity(0))} cores of "
        f"{model[1] if model else platform.machine()}, {memory:.0f} GiB",
        "system": f"Linux {platform.release().partition('-')[0]}, data on {disk}",
        "horizon-py": f"horizon-py {__version__} on Python {platform.python_version()}, "
        f"SQLite {apsw.sqlite_lib_version()}",
    }
    if "rethinkdb" in targets or "horizon" in targets:
        setup["RethinkDB"] = f"RethinkDB {_version(find_program('rethinkdb'), '--version')}"
    if "horizon" in targets:
        node = find_program("node")
        horizon = _version(node, find_program("horizon"), "version")
        setup["Horizon"] = f"Horizon {horizon} on Node.js {_version(node, '--version')}"
    if "pocketbase" in targets:
        number = _version(find_program("pocketbase"), "--version", f"--dir={scratch / 'version'}")
        setup["PocketBase"] = f"PocketBase {number}, which does not sync each commit to disk"
    return setup


def _version(*command: str) -> str:
    found = re.search(r"\d+(\.\d+)+", run_command(command))
    return found[0] if found else "of unknown version"
