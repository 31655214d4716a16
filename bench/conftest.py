"""The option --feeders of `pytest bench`, which runs every test on each feeder."""

from bench.feeders import by_label


def pytest_addoption(parser):
    parser.addoption("--feeders", action="append", help="a feeder, or a folder of case files")


def pytest_generate_tests(metafunc):
    feeders = by_label(metafunc.config.getoption("feeders"))
    metafunc.parametrize("feeder", list(feeders.values()), ids=list(feeders))
