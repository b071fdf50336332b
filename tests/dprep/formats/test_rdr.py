"""Raw data records give what their packets give."""

import tracemalloc

from tests.harness.command_line import process
from tests.harness.deliveries import write
from tests.harness.jpss_passes import JPSS, flight
from tests.harness.products import all_records
from tests.harness.raw_data_records import write_rdr


def test_overlapping_records_in_any_order_give_the_products_of_their_packets(tmp_path):
    rows = flight(900)
    later = write_rdr(tmp_path / "later.h5", rows[400:], first=400)
    earlier = write_rdr(tmp_path / "earlier.h5", rows[:440], science_bytes=10_000)
    process([later, earlier], tmp_path / "records", status=216)
    process(write(tmp_path / "in", {"p": rows.tobytes()}), tmp_path / "packets", status=216)
    for esdt in ("J01EPHN0", "J01ATTN0"):
        ours, theirs = (all_records(tmp_path / one, esdt) for one in ("records", "packets"))
        assert ours.tobytes() == theirs.tobytes()


def test_the_science_of_a_large_record_is_neither_read_nor_kept(tmp_path):
    record = write_rdr(tmp_path / "large.h5", flight(300), science_bytes=1100 << 20)
    tracemalloc.start()
    process(record, tmp_path / "out", status=216)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    (kept,) = (tmp_path / "out").glob(".dprep/raw/**/large.h5")
    assert kept.read_bytes() == flight(300).tobytes()


def test_another_spacecrafts_record_is_refused_with_the_option_to_use(tmp_path):
    record = write_rdr(tmp_path / "npp.h5", flight(40), "NPP")
    assert "--spacecraft snpp" in process(record, tmp_path / "out", *JPSS, status=200).stderr


def test_a_cut_record_is_refused_as_cut(tmp_path):
    record = write_rdr(tmp_path / "cut.h5", flight(400))
    record.write_bytes(record.read_bytes()[:-3000])
    assert "cut off" in process(record, tmp_path / "out", *JPSS, status=200).stderr


def test_packets_with_no_diary_are_named_by_their_apids(tmp_path):
    packet = (0x0800 | 826).to_bytes(2) + b"\xc0\x00\x00\x63" + bytes(range(100))
    science = write(tmp_path / "in", {"viirs": packet * 50})
    said = process(science, tmp_path / "out", *JPSS, status=200).stderr
    assert "no diary" in said
    assert "826" in said
