"""The product, driven as a user drives it."""

from click.testing import CliRunner

from dprep.commands import main

# The flights that are packed as Terra's were navigated by GPS, which makes no routine updates.
BY_GPS = ("edos.update_tolerance_metres=0", "edos.update_tolerance_metres_a_second=0")

ONE_SECOND = ("--set", "edos.5050=1.0", *(f"--set={one}" for one in BY_GPS))

UNSMOOTHED = "--set=edos.smooth_positions=false"


def dprep(*arguments, status=0):
    """Run a command. Any exception that would be a traceback fails the test."""
    result = CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)
    assert status is None or result.exit_code == status, result.output
    return result


def process(source, out, *options, orbit=17000, status=0):
    sources = source if isinstance(source, list) else [source]
    anchor = ("--initial-orbit", orbit) if orbit is not None else ()
    return dprep("process", *sources, "--out", out, *anchor, *options, status=status)
