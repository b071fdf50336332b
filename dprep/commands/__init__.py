"""The `dprep` command. A subcommand is imported only when it is used, so help comes at once."""

import gc
import os
from importlib import import_module

import click

from dprep.version import software

# One core a process: our arrays are too small for BLAS threads to repay their cost.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Each command, with its module and its line of help. The station's are named, never imported.
_OURS = "dprep.commands."
_STATION = "workers.commands."
GROUPS = {
    "Trying it": {
        "demo": (_STATION + "demo", "Run a real station on a simulated day with faults."),
        "simulate": (_OURS + "simulate", "Write raw deliveries of a simulated flight."),
    },
    "Making products": {
        "process": (_STATION + "process", "Turn raw files into products, with no server."),
        "pge": (_OURS + "pge", "Run one PGE from a process control file."),
        "config": (_OURS + "config", "Print the settings, a template PCF or a description."),
    },
    "Reading them": {
        "inspect": (_OURS + "inspect", "Describe any input, product, PDR or reply."),
        "query": (_OURS + "query", "Give position, velocity and attitude at any time."),
        "export": (_OURS + "export", "Write CSV, netCDF, OEM, AEM, SPICE or UMM-G."),
        "plot": (_OURS + "plot", "Draw a granule's quick-look plot."),
        "verify": (_STATION + "report", "Check an archive's checksums and continuity."),
    },
    "Running a station": {
        "serve": (_STATION + "run", "Run the whole station on this machine."),
        "watch": (_STATION + "run", "Run a fleet's watcher of the inbox."),
        "schedule": (_STATION + "run", "Run a fleet's scheduler."),
        "worker": (_STATION + "run", "Run a Celery worker for some or all queues."),
        "web": (_STATION + "run", "Serve the console, the API and the metrics."),
        "detach": (_STATION + "run", "Make a copy of a station's folder a station of its own."),
    },
    "Operating it": {
        "status": (_STATION + "status", "Show every segment, and what needs action."),
        "health": (_STATION + "report", "Say whether work is getting done, and if not why."),
        "requests": (_STATION + "report", "List the requests for data and orbit numbers."),
        "history": (_STATION + "history", "Tell why each version of a segment was made."),
        "boot": (_STATION + "boot", "Give or correct an orbit number."),
        "release": (_STATION + "operate", "End waits for neighbours now."),
        "reprocess": (_STATION + "operate", "Make new versions from the raw inputs."),
        "resend": (_STATION + "resend", "Offer granules to the archive again."),
        "remail": (_STATION + "resend", "Send mail or a push that was refused for good again."),
        "withdraw": (_STATION + "undo", "Take a delivery out of use."),
        "restore": (_STATION + "undo", "Put a withdrawn or condemned delivery back in use."),
        "cancel": (_STATION + "undo", "Close a request that FDD cannot answer."),
        "dismiss": (_STATION + "dismiss", "Clear rejections and failures from the banner."),
        "prune": (_STATION + "prune", "Free disk space."),
    },
}
_MODULES = {name: module for group in GROUPS.values() for name, (module, _) in group.items()}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        gc.disable()  # importing makes no garbage, and looking for some is a sixth of its time
        try:
            command: click.Command = getattr(import_module(_MODULES[cmd_name]), cmd_name)
        finally:
            gc.enable()
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _MODULES))
        for title, group in GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), line) for name, (_, line) in group.items()])


def _print_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        click.echo(f"dprep, version {software()}")
        context.exit()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the commit, and exit.",
)
def main() -> None:
    """Make, check and read the ephemeris and attitude granules of Terra and its successors."""
