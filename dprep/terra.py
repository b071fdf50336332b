"""Terra's own facts: identifiers, ESDT names, PGEs and product streams."""

from enum import StrEnum

SPACECRAFT = "EOSAM1"
PLATFORM = "A"
PLATFORM_NAME = "Terra"
OBJECT_NAMES = ("TERRA", "1999-068A", "EOS AM-1", "EOSAM1")
CATALOGUE_NUMBER = 25994
FDD_SATELLITE_ID = 9906801
CCSDS_SPACECRAFT_ID = 42
ANCILLARY_APID = 4
ESDT_VERSION = "001"
EULER_ORDER = (3, 1, 2)
ORBITAL_RATE = -0.00106  # rad/s, about the pitch axis

ON_BOARD = "On-Board"
FDD = "GSFC FDD"


def universal_reference(esdt: str, file_name: str) -> str:
    """For a file that no PCF has given one."""
    return f"LGID:{esdt}:{ESDT_VERSION}:{file_name}"


class Pge(StrEnum):
    """A PGE, and so also the kind of delivery that it takes."""

    EDOS = "edos"
    FDD_ATTITUDE = "fdd-attitude"
    FDD_EPHEMERIS = "fdd-ephemeris"

    @property
    def executable(self) -> str:
        return _PGES[self][0]

    @property
    def input_esdt(self) -> str:
        return _PGES[self][1]

    @property
    def source(self) -> str:
        return ON_BOARD if self is Pge.EDOS else FDD

    @property
    def section(self) -> str:
        """Its section of the settings."""
        return self.replace("-", "_")

    def ur(self, file_name: str) -> str:
        return universal_reference(self.input_esdt, file_name)


class Stream(StrEnum):
    EPHEMERIS = "ephemeris"
    EDOS_ATTITUDE = "edos-attitude"
    FDD_ATTITUDE = "fdd-attitude"

    @property
    def native_esdt(self) -> str:
        return _STREAMS[self][0]

    @property
    def hdf_esdt(self) -> str:
        return _STREAMS[self][1]

    @property
    def label(self) -> str:
        return _STREAMS[self][2]

    @property
    def fed_by(self) -> tuple[Pge, ...]:
        return _STREAMS[self][3]


_PGES = {
    Pge.EDOS: ("EcDpPrAm1EdosEphAttDPREP_PGE", "AM1ANC"),
    Pge.FDD_ATTITUDE: ("EcDpPrAm1FddAttitudeDPREP_PGE", "AM1ATTF"),
    Pge.FDD_EPHEMERIS: ("EcDpPrAm1FddEphemerisDPREP_PGE", "AM1EPHF"),
}
_STREAMS: dict[Stream, tuple[str, str, str, tuple[Pge, ...]]] = {
    Stream.EPHEMERIS: ("AM1EPHN0", "AM1EPHH0", "Ephemeris", (Pge.EDOS, Pge.FDD_EPHEMERIS)),
    Stream.EDOS_ATTITUDE: ("AM1ATTN0", "AM1ATTH0", "EDOS attitude", (Pge.EDOS,)),
    Stream.FDD_ATTITUDE: ("AM1ATTNF", "AM1ATTHF", "FDD attitude", (Pge.FDD_ATTITUDE,)),
}
STREAM_OF_ESDT = {esdt: s for s in Stream for esdt in (s.native_esdt, s.hdf_esdt)}
