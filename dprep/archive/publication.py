"""Writing a product's files: each granule with its `.met`."""

from datetime import UTC, datetime
from pathlib import Path

from dprep import durable
from dprep.formats import hdf, met, native
from dprep.formats.granule import local_id
from dprep.pge.run import Product
from dprep.settings.parameters import Parameters
from dprep.stored import sha256
from dprep.terra import Stream


def local_ids(stream: Stream, platform: str, stamp: str, produced: float) -> list[str]:
    """Of the native granule and the HDF one."""
    when = f"{datetime.fromtimestamp(produced, UTC):%Y%j%H%M%S}"
    return [local_id(esdt, platform, stamp, when) for esdt in (stream.native_esdt, stream.hdf_esdt)]


def write(
    product: Product,
    folder: Path,
    stamp: str,
    produced: float,
    p: Parameters,
    reprocessed: bool = False,
) -> dict[str, str]:
    """Write the four files, for the caller to sync. Returns each name with its SHA-256, in the
    order native, its `.met`, HDF, its `.met`."""
    native_name, hdf_name = local_ids(product.stream, p.platform, stamp, produced)
    hdf.write(product.granule, folder / hdf_name)
    granules = {
        native_name: native.encode(product.granule),
        hdf_name: (folder / hdf_name).read_bytes(),
    }
    files = {}
    when = datetime.fromtimestamp(produced, UTC)
    inventory = met.Inventory(product.granule, product.summary, when, p.pge_version, reprocessed)
    for name, data in granules.items():
        files[name], files[f"{name}.met"] = data, inventory.encode(name, len(data))
    for name, data in files.items():
        durable.write_behind(folder / name, None if name == hdf_name else data)
    return {name: sha256(data) for name, data in files.items()}
