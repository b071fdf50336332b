"""How much room the station has left."""

import os
import shutil

from dprep.settings.station import Settings
from workers.folder.root import Root


def free_bytes(root: Root) -> int:
    """On the fullest of the file systems that it writes to."""
    folders = (root.path, root.inbox, root.raw, root.archive.products)
    return min((shutil.disk_usage(one).free for one in folders if os.path.isdir(one)), default=0)


def warning(root: Root, settings: Settings) -> str:
    free = free_bytes(root)
    if free >= settings.station.low_disk_bytes:
        return ""
    return f"Disk space is low: {free / 1e6:,.0f} MB free under {root.path}"
