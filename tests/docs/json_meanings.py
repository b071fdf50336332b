"""What each key of the commands' JSON means. A key goes by the longest ending that is listed."""

STATES = "`passed`, `repaired`, `waiting` and the other [states](operating.md#what-to-watch)"
MEANINGS = {
    # status
    "running": "Whether the station's parts are at work",
    "concerns[].kind": "What it is about, as the label of the metrics",
    "severity": "`problem` stops work; `action` does not, but needs a person",
    "concerns[].cause": "In one line",
    "commands": "Those that mend it",
    "problems": "The causes for which `dprep health` fails",
    "warnings": "Those that it shows, and does not fail for",
    "counts.*": "How many segments are in that state",
    "segments[].start": "Of the segment",
    "segments[].state": STATES,
    "detail": "Why it is in that state",
    "product": "The granule's name; null if there is none",
    "provisional": "Whether it was made before its wait was over",
    "percent_usable": "Of the records that a whole segment has",
    "waiting": "Segments that wait, as in `segments`, with `streams`, `command`, `waits_for` and "
    "`until`",
    "halted": "Segments that lack an orbit number, with `streams` and `command`",
    "failed": "Segments whose run failed or whose product is damaged, likewise",
    "past_iers_table": "The start of each segment that needs a newer IERS table",
    "past_leap_table": "The same, of the table of leap seconds",
    "rejected[].name": "Of the file",
    "path": "Where it is kept",
    "when": "When it was rejected",
    "rejected_count": "How many there are, since `rejected` may list only the latest",
    "set_aside": "Mail and pushes refused for good: `id`, `what`, `reason`, `when` and `to`",
    "pdr": "The name of the offer",
    "replies_not_understood": "Offers whose reply cannot be read: `pdr` and `reason`",
    "recalled": "Withdrawn granules that the DAAC had accepted",
    "withdrawn[].name": "Of a delivery that is out of use",
    "sha256": "Its checksum, which `restore` takes",
    "count_changes": "Each `boot` that changed the count: `id`, `was` and `shift`",
    "queues": "`name`, `depth`, `workers`, and `stalled_seconds` of the oldest job",
    "unplanned": "How many events the scheduler has yet to look at",
    "unsent": "How many mails and pushes have yet to go",
    "parts": "Those that are alive: `part`, `host` and `pid`",
    # requests
    "id": "What `cancel` takes",
    "state": "`open` or `closed`",
    "kind": "`granule` for a poor one, `hole` for none, or `halt` for want of an orbit number",
    "stream": "`ephemeris`, `edos-attitude` or `fdd-attitude`",
    "start": "Of the span",
    "end": "Of the span",
    "reason": "Why, in words",
    "granule": "The poor one; null if there is none",
    "opened": "When it was first asked for",
    "closed": "When; null while it is open",
    "outcome": "What closed it; null while it is open",
    # history
    "current": "Whether this version is the one in the archive",
    "made": "When",
    "cause": "Why this version was made",
    "inputs": "The references of the files that it was made from",
    "software": "The version and commit that made it",
    "settings": "Those that differed from the defaults, by name",
    "iers_table": "Null, or `name`, `sha256`, `measured_until`, `predicted_days`, "
    "`stated_error_metres` and `is_over_tolerance`",
    "verdict": "Its quality, in words",
    "change.records": "How many differ from the version before; null if that was not recorded",
    "largest": "How far any of them moved",
    "unit": "Of that: metres or arcseconds",
    "kinds": "`records` and `largest`, for each way in which records changed",
    "order": "What was ordered, in words",
    "orders[].kind": "Which order, such as `boot` or `withdraw`",
    "user": "Who gave it",
    "time": "When",
    "orders[].reason": "Its `--why`",
    # query
    "utc": "The time that was asked for",
    "tai93": "The same, in seconds since 1993",
    **dict.fromkeys("xyz", "Position in J2000"),
    **{f"v{axis}": "Velocity in J2000" for axis in "xyz"},
    **dict.fromkeys(("yaw", "roll", "pitch"), "Against the orbital frame"),
    **{f"{axis}_rate": "Inertial, about that axis of the body" for axis in "xyz"},
    **{f"q{part}": "The quaternion from the body to J2000, scalar first" for part in range(4)},
    **dict.fromkeys(("ephemeris_flags", "attitude_flags"), "The quality flags, as one word"),
    "usable": "Whether it has an answer that the masks allow",
    **dict.fromkeys(("latitude", "longitude"), "Of the point below, in degrees"),
    "height": "Above the WGS84 ellipsoid",
    # inspect
    "file": "As it was given",
    "encoding": "Native, with its byte order, or HDF",
    "spacecraft": "As the header names it",
    "source": "The header's own words for where the data came from",
    "supplied_by": "`EDOS` or `FDD`",
    "records": "How many",
    "interval_seconds": "The usual step between two",
    "gaps": "How many steps lack a record",
    "records_missing_in_gaps": "How many they lack",
    **dict.fromkeys(("interpolated", "missing", "out_of_bounds"), "As the header gives it"),
    "flag": "One that some records have",
    "meaning": "Of that flag",
    "number": "Of the orbit",
    **dict.fromkeys(("ascending", "descending"), "The time of that node"),
    "longitude_degrees": "Of the descending node",
    "period_seconds": "Of an orbit",
    **dict.fromkeys(
        ("semi_major_axis", "eccentricity", "inclination", "node", "perigee", "mean_anomaly"),
        "A Keplerian element of the header",
    ),
    "epoch_tai93": "Of those elements",
    "euler_order": "The axes of the stored angles, such as `3-1-2`",
}
# Where a key means something else in one command.
OWN_MEANINGS = {
    "inspect": {
        "kind": "Of the file",
        "start": "The time of the first record",
        "end": "And of the last",
    },
    "history": {"start": "Of the segment"},
}


def meaning_of(command, path):
    known = MEANINGS | OWN_MEANINGS.get(command, {})
    parts = path.split(".")
    endings = (".".join(parts[at:]) for at in range(len(parts)))
    found = [known[one] for one in endings if one in known]
    assert found, f"say what {path} means, in {__name__}"
    return found[0]
