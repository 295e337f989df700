"""Which tests a run takes, and in which order.

Every behaviour is tried on the embedded store. What a store itself can get wrong is tried on each
one: the store contract, the stored formats, the models and the faults. `--all-stores` tries
everything everywhere, and the installation on a second version of Python.
"""

from pathlib import Path

import pytest

from tests.support.rethinkdb import NOT_INSTALLED

_ON_EVERY_STORE = ("store", "formats", "model", "faults")
_REPEATS = ("rethinkdb", "3.13")
"""The parameters under which a test is a second try of the same behaviour."""
_SLOWEST_FIRST = ("faults", "model", "cli", "formats", "store", "browser", "console", "transfer")
"""Short files come last, so that no core is idle while another ends a long one."""
_TESTS = Path(__file__).parent


def pytest_addoption(parser):
    parser.addoption("--all-stores", action="store_true", help="run every test on every store")


def pytest_collection_modifyitems(config, items):
    items.sort(key=_rank)
    if config.getoption("--all-stores"):
        return
    repeats = [item for item in items if _is_repeat(item)]
    config.hook.pytest_deselected(items=repeats)
    items[:] = [item for item in items if not _is_repeat(item)]


def _folder(item):
    return item.path.relative_to(_TESTS).parts[0]


def _rank(item):
    folder = _folder(item)
    return _SLOWEST_FIRST.index(folder) if folder in _SLOWEST_FIRST else len(_SLOWEST_FIRST)


def _is_repeat(item):
    if _folder(item) in _ON_EVERY_STORE:
        return False
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    return any(type(value) is str and value in _REPEATS for value in parameters)


@pytest.hookimpl(trylast=True)
def pytest_unconfigure(config):
    """Say in the run's last line what a missing RethinkDB has left untried."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    skipped = reporter.stats.get("skipped", ()) if reporter else ()
    count = sum(NOT_INSTALLED in str(report.longrepr) for report in skipped)
    if count and not hasattr(config, "workerinput"):
        print(f"{count} tests were skipped because {NOT_INSTALLED}.")
