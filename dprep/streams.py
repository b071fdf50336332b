"""The three PGEs and the three streams of products that they make."""

from enum import StrEnum
from typing import NamedTuple

# The `source` of a granule's header.
ON_BOARD = "On-Board"
FDD = "GSFC FDD"
EULER_ORDER = (3, 1, 2)  # yaw, roll, pitch: the order of all angles inside DPREP
ESDT_VERSION = "001"


def universal_reference(esdt: str, file_name: str, version: str = ESDT_VERSION) -> str:
    """For a file that no PCF has given one."""
    return f"LGID:{esdt}:{version}:{file_name}"


class Pge(StrEnum):
    """A PGE, and so also the kind of delivery that it takes."""

    EDOS = "edos"
    FDD_ATTITUDE = "fdd-attitude"
    FDD_EPHEMERIS = "fdd-ephemeris"

    @property
    def executable(self) -> str:
        """Its name in NASA's description, which we keep whatever the spacecraft."""
        return _EXECUTABLES[self]

    @property
    def source(self) -> str:
        return ON_BOARD if self is Pge.EDOS else FDD

    @property
    def section(self) -> str:
        """Its section of the settings."""
        return self.replace("-", "_")


class Form(StrEnum):
    """A kind of delivered file."""

    LEVEL0 = "Level-0 packets"
    # A file of packets is read as these two, where either kind of record may come alone.
    LEVEL0_STATES = "Level-0 ephemeris packets"
    LEVEL0_ATTITUDE = "Level-0 attitude packets"
    CONSTRUCTION = "construction record"
    EPHEM = "EPHEM"
    OEM = "CCSDS OEM"
    SP3 = "SP3"
    AEM = "CCSDS AEM"
    FIXED_ATTITUDE = "fixed-record attitude"

    @property
    def pge(self) -> Pge:
        return _FORMS[self].pge

    @property
    def streams(self) -> tuple["Stream", ...]:
        """Those that are made from it."""
        return _FORMS[self].streams

    @property
    def is_inertial(self) -> bool:
        """Whether it is FDD attitude that needs the ephemeris to be turned into angles."""
        return _FORMS[self].is_inertial

    @property
    def has_states(self) -> bool:
        return Stream.EPHEMERIS in self.streams


class Stream(StrEnum):
    EPHEMERIS = "ephemeris"
    EDOS_ATTITUDE = "edos-attitude"
    FDD_ATTITUDE = "fdd-attitude"

    @property
    def label(self) -> str:
        return _STREAMS[self][0]

    @property
    def replaced_by(self) -> "Stream":
        """The stream in which FDD's answer to a request arrives."""
        return Stream.FDD_ATTITUDE if self is Stream.EDOS_ATTITUDE else self

    @property
    def fed_by(self) -> tuple[Pge, ...]:
        return _STREAMS[self][1]


_EXECUTABLES = {
    Pge.EDOS: "EcDpPrAm1EdosEphAttDPREP_PGE",
    Pge.FDD_ATTITUDE: "EcDpPrAm1FddAttitudeDPREP_PGE",
    Pge.FDD_EPHEMERIS: "EcDpPrAm1FddEphemerisDPREP_PGE",
}
_STREAMS: dict[Stream, tuple[str, tuple[Pge, ...]]] = {
    Stream.EPHEMERIS: ("Ephemeris", (Pge.EDOS, Pge.FDD_EPHEMERIS)),
    Stream.EDOS_ATTITUDE: ("EDOS attitude", (Pge.EDOS,)),
    Stream.FDD_ATTITUDE: ("FDD attitude", (Pge.FDD_ATTITUDE,)),
}


class _Holds(NamedTuple):
    pge: Pge  # which takes it
    streams: tuple[Stream, ...]
    is_inertial: bool = False


_FORMS = {
    Form.LEVEL0: _Holds(Pge.EDOS, (Stream.EPHEMERIS, Stream.EDOS_ATTITUDE)),
    Form.LEVEL0_STATES: _Holds(Pge.EDOS, (Stream.EPHEMERIS,)),
    Form.LEVEL0_ATTITUDE: _Holds(Pge.EDOS, (Stream.EDOS_ATTITUDE,)),
    Form.CONSTRUCTION: _Holds(Pge.EDOS, ()),
    Form.EPHEM: _Holds(Pge.FDD_EPHEMERIS, (Stream.EPHEMERIS,)),
    Form.OEM: _Holds(Pge.FDD_EPHEMERIS, (Stream.EPHEMERIS,)),
    Form.SP3: _Holds(Pge.FDD_EPHEMERIS, (Stream.EPHEMERIS,)),
    Form.AEM: _Holds(Pge.FDD_ATTITUDE, (Stream.FDD_ATTITUDE,), is_inertial=True),
    Form.FIXED_ATTITUDE: _Holds(Pge.FDD_ATTITUDE, (Stream.FDD_ATTITUDE,)),
}
