"""Every Redis key, after `dprep:ID:`, with what it holds and how it comes back when lost."""

from enum import StrEnum


class Key(StrEnum):
    # The index. `rebuild.py` deletes all of these, and makes them from receipts and orders.
    INDEX = "index"
    EPOCH = "index:epoch"  # the layout, the server's run, the settings, and a mark of this build
    FLOOR = "index:floor"  # while it is being built: the first segment that may be planned
    INPUTS = "index:inputs"  # :SEGMENT, a hash whose fields are the checksums of its deliveries
    RECEIVED = "index:received"  # :STREAM, the sorted segments that have had any input
    NAMES = "index:names"  # :BUCKET, a hash whose fields pair a file's name with its segment
    ORDERS = "index:orders"  # file name to order
    DAMAGED = "index:damaged"  # the path of each damaged state file, to what to say of it

    # The scheduler's conclusions. It reviews every segment after a rebuild, and so makes these.
    PLAN = "index:plan"  # :SEGMENT, its orbit count and a view of each stream
    STATE = "index:state"  # :STREAM:STATE, sorted segments
    TIMERS = "index:timers"  # segments by the time at which a wait ends
    READY = "ready"  # :QUEUE, jobs by urgency. Those of `ingest` come from the watcher
    READY_SINCE = "ready-since"  # :QUEUE, the same by age
    NOTICES = "notices:due"  # sorted segments for the subscription worker to look at
    NOTICES_TAKEN = "notices:taken"  # those that it is looking at

    # Hints, `KIND:SEGMENT`. A rebuild gives one for every segment.
    EVENTS = "events"
    BACKLOG = "backlog"  # those that go after the events
    TURN = "turn"  # rises with each pass, so that of two schedulers only one commits

    # Taking in. The watcher sees that they are gone, and offers its files and records again.
    ARRIVALS = "ingest:arrivals"  # job to the settled file
    OUTCOMES = "ingest:outcomes"  # a list of what became of each, for the watcher
    ATTEMPTS = "ingest:attempts"  # job to the number of times that it was begun
    WOKEN = "ingest:woken"  # jobs called for since they were last begun
    CHECKS = "ingest:timers"  # jobs by the time at which a record stops waiting
    EXPECTED = "ingest:expected"  # :NAME, the jobs that wait for a file; each adds itself
    LOADED = "ingest:loaded"  # lapses, or is lost: then every waiting record is checked again
    CLOCK = "clock"  # the time up to which the inbox has been read; waits expire by it
    INBOX_FAULTS = "ingest:faults"  # what the last scan could not read

    # Signs of life, which their owners write again and again, or which lapse.
    LEASE = "lease"  # :NAME, its holder's token
    DAY = "day"  # :PGE:DAY, the worker that is on that day
    ALIVE = "alive"  # `PART HOST PID` by the time of its last heartbeat
    PROGRESS = "progress"  # part or queue to the time at which it last got something done
    PAUSE = "pause"  # :KIND, while mail or pushes wait to be tried again
    PROBE = "probe"  # written by the health check, to learn whether writes are taken
    CELERY = "celery"  # :…, Celery's own. A message is only a hint, and is sent again
