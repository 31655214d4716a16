from bench.feeders import expand


def pytest_addoption(parser):
    parser.addoption("--feeders", action="append", help="a feeder, or a folder of case files")


def pytest_generate_tests(metafunc):
    feeders = expand(metafunc.config.getoption("feeders"))
    metafunc.parametrize("feeder", list(feeders.values()), ids=list(feeders))
