"""What a run of `process` has to say: of its own files, and of what they changed."""

from dataclasses import dataclass, field

from dprep.errors import DprepError, Status
from dprep.planning.planner import Hole
from dprep.planning.segment_state import State
from dprep.streams import Stream


@dataclass(frozen=True, slots=True)
class Row:
    segment: int
    stream: Stream
    state: State
    detail: str
    orbits: tuple[int, ...] = ()
    deliveries: tuple[str, ...] = ()  # short checksums of those that gave a record
    warning: str = ""
    lacks_table: bool = False
    has_many_unusable: bool = False
    is_news: bool = True  # False of another run's segment that has changed, but not its state


@dataclass
class Report:
    rows: list[Row] = field(default_factory=list)
    rejected: list[DprepError] = field(default_factory=list)
    holes: list[Hole] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def status(self) -> Status:
        news = [row for row in self.rows if row.is_news]
        states = {row.state for row in news}
        lacks_table = any(row.lacks_table for row in news)
        if self.rejected or lacks_table or states & {State.FAILED, State.HALTED}:
            return Status.FATAL
        return Status.REPLACE if self.holes or State.NEEDS_REPLACEMENT in states else Status.SUCCESS
