"""A CCSDS message in either encoding."""

from typing import BinaryIO

from dprep.files import text
from dprep.formats.ccsds import kvn, xml
from dprep.formats.ccsds.blocks import BlockCollector
from dprep.records import Records


def kind_of(head: bytes) -> str | None:
    """`OEM`, `AEM` or None."""
    start = text.decode(head)
    return xml.kind_of(start) or kvn.kind_of(start)


def gather(file: BinaryIO, collector: BlockCollector) -> Records:
    file.seek(0)
    is_xml = xml.kind_of(text.decode(file.read(65536)))
    if is_xml:
        xml.read(text.pieces(file), collector)
    else:
        kvn.read(text.pieces(file), collector)
    return collector.records()
