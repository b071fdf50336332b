import os

from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for name in [name for name in os.environ if name.startswith(("DPREP_", "PGS"))]:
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
    from support import SHARED  # not before the variables above are set

    if SHARED.is_dir():
        return f"reference data: {SHARED}"
    return "reference data: none, so JPSS-1's packets are simulated and the outside references skip"


def pytest_collection_modifyitems(items):
    """The long ones first, so that all processes finish together."""

    items.sort(key=lambda item: item.path.parent.name != "station")
