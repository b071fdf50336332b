import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for name in [name for name in os.environ if name.startswith(("DPREP_", "PGS", "AWS_"))]:
    del os.environ[name]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_report_header():
    from tests.harness.reference_data import SHARED

    if SHARED.is_dir():
        return f"reference data: {SHARED}"
    return "reference data: none, so JPSS-1's flight is simulated and the outside references skip"


def pytest_collection_modifyitems(items):
    """The station's are the long ones, so they go first and all processes finish together."""
    items.sort(key=lambda item: "workers" not in item.path.parts)


@pytest.fixture(scope="session", autouse=True)
def passes_made_with_the_installed_tables():
    """They are kept, so they must not first be simulated under one test's own table."""
    from tests.harness import jpss_passes

    jpss_passes.flight(1)


@pytest.fixture(autouse=True)
def installed_tables_afterwards():
    """A command that is run in this process leaves it working for that folder."""
    from dprep.orbit import iers

    yield
    iers._combined.cache_clear()
    iers.look_in()


@pytest.fixture(scope="session")
def aws_environment():
    from tests.harness.aws_stand_in import stand_in

    with stand_in() as environment:
        yield environment


@pytest.fixture
def daac(aws_environment, monkeypatch):
    from tests.harness.aws_stand_in import Daac

    for name, value in aws_environment.items():
        monkeypatch.setenv(name, value)
    return Daac()
