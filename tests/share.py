"""A pytest plugin: `-p tests.share --share K/N` runs every Nth test, beginning with the Kth."""

import pytest


def pytest_addoption(parser):
    parser.addoption("--share", default="0/1", metavar="K/N", help="run every Nth test, from K")


@pytest.hookimpl(trylast=True)  # after `-m` and `-k` have chosen
def pytest_collection_modifyitems(config, items):
    first, stride = map(int, config.getoption("--share").split("/"))
    kept = items[first % stride :: stride]
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = kept
