import pytest


def pytest_addoption(parser):
    parser.addoption("--households", type=int, default=200_000, help="the size of the generated region")


@pytest.fixture(scope="session")
def households(request):
    return request.config.getoption("households")
