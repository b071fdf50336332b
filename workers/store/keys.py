"""Every Redis key, after `dprep:ID:`, with what it holds and how it comes back when lost."""

from enum import StrEnum


class Key(StrEnum):
    # The index. `rebuild.py` deletes all of these, and makes them from receipts and orders.
    INDEX = "catalogue"
    EPOCH = (
        "catalogue:epoch"  # the layout, the server's run, the settings, and a mark of this build
    )
    FLOOR = "catalogue:floor"  # while it is being built: the first segment that may be planned
    BUILDING = "catalogue:building"  # until every segment has had its replan job
    INPUTS = "catalogue:inputs"  # :SEGMENT, a hash whose fields are the checksums of its deliveries
    RECEIVED = "catalogue:received"  # :STREAM, the sorted segments that have had any input
    ORDERS = "catalogue:orders"  # file name to order
    DAMAGED = "catalogue:damaged"  # the path of each damaged state file, to what to say of it

    # The scheduler's conclusions. It reviews every segment after a rebuild, and so makes these.
    PLAN = "catalogue:plan"  # :SEGMENT, its orbit count and a view of each stream
    STATE = "catalogue:state"  # :STREAM:STATE, sorted segments
    TIMERS = "catalogue:timers"  # segments by the time at which a wait ends
    TURN = "turn"  # rises with each pass, so that of two schedulers only one commits
    WAKE_UP = "bell"  # wakes the scheduler

    # All that is due. That review fills these again, and the watcher those of `ingest`.
    JOBS = "due"  # :QUEUE:PART; `jobs.py` has the parts
    PENDING = "pending"  # :NAME:PART; `pending.py` has the parts
    LEASE = "lock"  # :NAME, which lapses

    # Taking in. The watcher sees that they are gone, and offers its files and records again.
    OUTCOMES = "ingest:outcomes"  # a list of what became of each file, for the watcher
    CHECKS = "ingest:timers"  # jobs by the time at which a record stops waiting
    EXPECTED = "ingest:expected"  # :NAME, the jobs that wait for a file; each adds itself
    LOADED = "ingest:loaded"  # lapses, or is lost: then every waiting record is checked again
    CLOCK = "clock"  # the time up to which the inbox has been read; waits expire by it
    INBOX_FAULTS = "ingest:faults"  # what the last scan could not do

    # Written again and again by their owners, or soon lapsing.
    ALIVE = "alive"  # `PART HOST PID` by the time of its last heartbeat
    REVISION = "revision"  # :SEGMENT, of a ledger just written, which a cache may still hide
    ALARMS = "alarms"  # a second copy of `state/alarms.json`, for when that cannot be written
    CELERY = "queues"  # :…, Celery's own. A message that is lost is sent again
