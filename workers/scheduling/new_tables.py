"""Having segments planned again when a table comes. The planner says which are to be made again."""

from dprep import timescale
from dprep.orbit.iers import IersTable
from dprep.segments import FAR, PER_DAY
from dprep.streams import Stream
from workers.station import Station, take_up_new_tables
from workers.store.work_queues import Replan


class TableWatch:
    """It starts from the tables of the moment, since a new index has every segment planned."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._index = station.store.index
        self._table = take_up_new_tables()
        self._leaps = timescale.leap_seconds()

    def look(self) -> None:
        table = take_up_new_tables()
        leaps = timescale.leap_seconds()
        if (first_day := leaps.first_difference(self._leaps)) is not None:
            self._date_again(self._received(first_day * PER_DAY))
        if table is not self._table:
            self._plan_again(self._moved_by(table))
        self._table = table
        self._leaps = leaps

    def _received(self, first: int) -> set[int]:
        return {at for stream in Stream for at in self._index.received(stream, first, FAR)}

    def _date_again(self, received: set[int]) -> None:
        catalogue = self._index.catalogue(received)
        digests = {digest for segment in received for digest in catalogue.digests(segment)}
        for delivery in filter(None, map(self._station.receipts.mended, digests)):
            self._index.add(delivery)

    def _moved_by(self, table: IersTable) -> set[int]:
        """With any fills among them."""
        days = {segment // PER_DAY for segment in self._received(-FAR)}
        moved = (day for day in days if table.says_of(day) != self._table.says_of(day))
        return {day * PER_DAY + slot for day in moved for slot in range(PER_DAY)}

    def _plan_again(self, wanted: set[int]) -> None:
        store = self._station.store
        with store.connection.together() as batch:
            store.work.replan(batch, Replan.LOOK, wanted, bulk=True)
