"""What a delivery holds, once it has been through the steps of intake."""

from dataclasses import dataclass

from dprep.formats.decoded import Packets
from dprep.orbit.elements import Elements
from dprep.records import Records
from dprep.streams import Form


@dataclass(frozen=True)
class Content:
    form: Form
    records: Records
    warnings: tuple[str, ...]
    elements: Elements | None  # from an EPHEM header
    packets: Packets | None
    size: int  # unpacked
    in_place: bool  # each record can be read back from the file by its offset
    other_form: Form | None  # what else an NDM holds
    is_earth_fixed: bool  # as it came, so that its records depend on the IERS table
    is_on_board: bool = False  # as in `Decoded`
