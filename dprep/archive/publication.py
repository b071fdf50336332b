"""Writing a product's files: each granule with its `.met`."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from dprep.files import durable
from dprep.files.stored import sha256
from dprep.formats.toolkit import hdf, met, native
from dprep.formats.toolkit.granule import local_id
from dprep.pge.run import Product
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream


def local_ids(
    stream: Stream, pge: Pge, stamp: str, produced: float, settings: Settings
) -> list[str]:
    """Of the native granule and the HDF one."""
    esdts = settings.craft.esdt.product(stream)
    when = f"{datetime.fromtimestamp(produced, UTC):%Y%j%H%M%S}"
    rest = settings.of(pge).platform, stamp, settings.handoff.collection_version, when
    return [local_id(esdts.native, *rest), local_id(esdts.hdf, *rest) + ".hdf"]


def write(
    product: Product,
    pge: Pge,
    folder: Path,
    *,
    stamp: str,
    produced: float,
    settings: Settings,
    reprocessed: bool = False,
    final_names: Sequence[str] = (),
) -> dict[str, str]:
    """Write the four files, for the caller to sync. Returns each name with its SHA-256, in the
    order native, its `.met`, HDF, its `.met`. `final_names` are those that a PCF gives the two."""
    native_name, hdf_name = local_ids(product.stream, pge, stamp, produced, settings)
    hdf.write(product.granule, folder / hdf_name, settings.craft.toolkit_tag)
    granules = {
        native_name: native.encode(product.granule),
        hdf_name: (folder / hdf_name).read_bytes(),
    }
    files = {}
    found = product.summary
    qa = met.Qa(
        found.faults,
        interpolated=found.met_interpolated,
        missing=found.met_missing,
        out_of_bounds=found.met_out_of_bounds,
        remark=found.few_usable_text,
    )
    inventory = met.Inventory(
        product.granule,
        qa,
        produced=datetime.fromtimestamp(produced, UTC),
        platform_name=settings.craft.name,
        pge_version=settings.of(pge).pge_version,
        reprocessed=reprocessed,
    )
    if use := product.iers_table:
        inventory.attributes["IERSTable"] = f"{use.name} {use.sha256}"
        inventory.attributes["IERSMeasuredUntil"] = use.measured_until
    for (name, data), final in zip(granules.items(), final_names or granules, strict=True):
        files[name] = data
        files[f"{name}.met"] = inventory.encode(name, len(data), final)
    for name, data in files.items():
        durable.write_behind(folder / name, None if name == hdf_name else data)
    return {name: sha256(data) for name, data in files.items()}
