"""Which seeds run, and how a failure names its own."""

import os
import random
from collections import Counter

import pytest

from horizon_py.store.sqlite.store import SqliteStore
from tests.model.frames import disconnect

_CHOSEN = os.environ.get("MODEL_SEEDS")
unhurried = pytest.mark.timeout(0) if _CHOSEN else lambda test: test
_MOST_FAILURES = 6
_WITHOUT = os.environ.get("MODEL_WITHOUT", "").split(",")
_SMALL = {
    "engine.live.view._CROWD": 1,
    "engine.read.rows.scans._SKIMMED_PAGE": 4,
    "engine.read.short_reads.SHORT": 2,
    "engine.read.rows.sorting._SPARE_ROWS": 1,
    "engine.state.pace._TURN_SECONDS": 0,
    "sandbox.jobs._FEWEST_CUT": 2,
    "store.sqlite.store._LIGHT_PAGE_ROWS": 4,
    "store.sqlite.store._LONG_SCAN_ROWS": 4,
}
"""Sizes for the odd seeds, under which a few rows and watchers take the paths of many."""


def drawn(rng, feature, chance=1):
    """Whether to use a feature this time."""
    return rng.random() < chance and feature not in _WITHOUT


async def run_seeds(play, gateway, usual, expected):
    """Await `play(gateway, rng, seen)` for each seed. `usual` says how many on each store.

    In the longest usual run, `seen` must end with all of `expected`.
    """
    seeds = range(usual["sqlite" if isinstance(gateway.store, SqliteStore) else "rethinkdb"])
    if _CHOSEN:
        first, _, last = _CHOSEN.partition("-")
        seeds = range(int(first), int(last or first) + 1)
    seen, failures = Counter(), []
    for seed in seeds:
        try:
            with pytest.MonkeyPatch.context() as patch:
                for name, size in _SMALL.items() if seed % 2 else ():
                    patch.setattr(f"horizon_py.{name}", size)
                await play(gateway, random.Random(seed), seen)
        except Exception as error:
            error.add_note(f"Repeat with MODEL_SEEDS={seed}")
            failures.append(error)
            if not _CHOSEN or len(failures) == _MOST_FAILURES:
                break
            await disconnect(gateway)
    print(f"Seeds {seeds[0]} to {seed}, {len(failures)} failed:", dict(sorted(seen.items())))
    if failures:
        raise failures[0] if len(failures) == 1 else ExceptionGroup("Seeds failed", failures)
    if not _CHOSEN and not any(_WITHOUT) and len(seeds) == max(usual.values()):
        unseen = [case for case in expected if not seen[case]]
        assert not unseen, f"these cases never came up: {unseen}"
