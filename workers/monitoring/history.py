"""The life of one segment, from its ledger and the orders. It needs no Redis, and no product."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from dprep import segments, timescale
from dprep.archive import changes
from dprep.archive.changes import Change
from dprep.archive.ledger import Version
from dprep.archive.orders import Order
from dprep.archive.products import Archive
from dprep.archive.recovery import ledger_of
from dprep.errors import DprepError
from dprep.formats.toolkit import reading
from dprep.segments import FAR
from dprep.streams import Stream
from workers.station import Station

_NOT_RECORDED = "not recorded"
_OLDER_SOFTWARE = "0.1.0, as every release before 0.4.0 called itself"


@dataclass(frozen=True)
class VersionEntry:
    stream: Stream
    version: Version
    is_current: bool
    is_first: bool
    is_last: bool
    cause: str
    change: Change | None  # None for the first, or if it is not known

    @property
    def standing(self) -> str:
        if self.is_current:
            return "current"
        return "out of use" if self.is_last else "superseded"

    @property
    def software(self) -> str:
        return self.version.software or (
            _NOT_RECORDED if self.version.is_recovered else _OLDER_SOFTWARE
        )

    def lines(self) -> list[tuple[str, str]]:
        """Each a label and its text."""
        version = self.version
        lines = [("QA", self._quality_text()), ("Cause", self.cause)]
        if not self.is_first:
            lines.append(("Change", str(self.change or _NOT_RECORDED)))
        lines += [
            ("Inputs", ", ".join(ur.split(":", 3)[-1] for ur in version.urs)),
            ("Software", self.software),
            ("Settings", self._settings_text()),
        ]
        if version.iers_table:
            lines.append(("IERS", str(version.iers_table)))
        return lines

    def _quality_text(self) -> str:
        if self.version.is_recovered:
            return _NOT_RECORDED
        summary = self.version.summary
        if summary.percent_usable is None:
            return summary.verdict
        return f"{summary.verdict}; {summary.percent_usable:.2f}% usable"

    def _settings_text(self) -> str:
        if self.version.settings is None:
            return _NOT_RECORDED
        unusual = [f"{name}={value}" for name, value in self.version.settings.items()]
        return ", ".join(unusual) or "the defaults"

    def facts(self) -> dict[str, Any]:
        version = self.version
        facts: dict[str, Any] = {
            "product": version.name,
            "stream": self.stream,
            "current": self.is_current,
            "made": timescale.wall_iso(version.produced),
            "cause": self.cause,
            "inputs": version.urs,
            "software": self.software,
            "settings": version.settings,
            "iers_table": asdict(version.iers_table) if version.iers_table else None,
            "verdict": version.summary.verdict,
            "percent_usable": version.summary.percent_usable,
        }
        if not self.is_first:
            facts["change"] = self._facts_of_change()
        return facts

    def _facts_of_change(self) -> dict[str, Any]:
        if self.change is None:
            return {"records": None, "largest": None}
        facts = asdict(self.change)
        if not self.change.node_seconds:
            del facts["node_seconds"]
        return facts


@dataclass(frozen=True)
class History:
    versions: list[VersionEntry]  # oldest first, as are the orders
    orders: list[Order]

    def facts(self) -> dict[str, Any]:
        orders = [
            {
                "order": order_text(one),
                "kind": one.kind,
                "user": one.user or None,
                "time": timescale.wall_iso(one.given),
                "reason": reason_of(one) or None,
            }
            for one in self.orders
        ]
        return {"versions": [one.facts() for one in self.versions], "orders": orders}


def history_of(station: Station, segment: int) -> History:
    archive = station.root.archive
    entries = []
    for stream, slot in ledger_of(archive, segment, station.settings.craft).slots.items():
        oldest_first = slot.versions[::-1]
        for earlier, version in zip([None, *oldest_first], oldest_first, strict=False):
            change = version.change
            if earlier and not version.software:
                change = _change_of_files(archive, segment, earlier, version)
            cause = version.cause or _likely_cause(earlier, version)
            entries.append(
                VersionEntry(
                    stream,
                    version,
                    is_current=version is slot.current,
                    is_first=earlier is None,
                    is_last=version is oldest_first[-1],
                    cause=cause,
                    change=change,
                )
            )
    entries.sort(key=lambda one: one.version.produced)
    return History(entries, _orders_about(segment, station.orders.every(), entries))


def _likely_cause(earlier: Version | None, version: Version) -> str:
    """For an older release's, from the inputs that it did record."""
    if version.is_recovered:
        return _NOT_RECORDED
    if earlier is None or earlier.source_key != version.source_key:
        return "a new delivery, or an order about one; no more was recorded"
    if earlier.urs != version.urs:
        return "a neighbour; no more was recorded"
    return "probably an order; no more was recorded"


def _change_of_files(archive: Archive, segment: int, old: Version, new: Version) -> Change | None:
    before = archive.find(segment, old.name)
    after = archive.find(segment, new.name)
    with suppress(DprepError):
        if before and after:
            return changes.between(reading.read(before), reading.read(after))
    return None


def _orders_about(segment: int, given: list[Order], entries: list[VersionEntry]) -> list[Order]:
    made = [entry.version.produced for entry in entries]
    anchors = _anchors_counted_from(segment, given, made)
    # How a dismissal or a mail names it: by a failure, a granule, a request or an anchor.
    marks = [segments.stamp(segment), *(anchor.id for anchor in anchors)]

    def bears_on_it(order: Order) -> bool:
        match order.kind:
            case "anchor":
                return order in anchors
            case "withdraw" | "restore":  # of its own delivery, or a neighbour's
                return order.first - 1 <= segment <= order.last + 1
            case "dismiss" | "remail":
                return any(mark in subject for mark in marks for subject in order.subjects)
            case "prune" | "detach":  # these name no segment, and a prune may be run every night
                return bool(order.reason and made) and order.given > made[0]
            case "release" if order.first <= -FAR:  # of every wait, so only while it had any
                return bool(made) and order.given < made[-1] + 1
        return order.first <= segment <= order.last

    return [order for order in given if bears_on_it(order)]


def _anchors_counted_from(segment: int, given: list[Order], made: list[float]) -> list[Order]:
    """Those within it, and in the segment that each of its versions was counted from."""
    anchors = [order for order in given if order.anchor]
    places = {segment}
    for when in made:
        known = [order.first for order in anchors if order.given <= when + 1]
        earlier = [place for place in known if place <= segment]
        if earlier:
            places.add(max(earlier))
        elif known:
            places.add(min(known))  # it was counted back from a later one
    return [order for order in anchors if order.first in places]


def order_text(order: Order) -> str:
    """An order in a few words."""
    match order.kind:
        case "anchor":
            return f"boot {order.anchor}"
        case "cancel":
            return f"cancel {order.subjects[0]}"
        case "withdraw" | "restore" | "dismiss" | "remail" | "prune" | "detach":
            return f"{order.kind} {order.why}".strip()
    if order.subjects:
        return f"{order.kind} {', '.join(order.subjects)}"
    span = "all" if order.first <= -FAR else segments.span(order.first, order.last)
    only = "" if len(order.streams) == len(Stream) else f" ({', '.join(order.streams)})"
    return f"{order.kind} {span}{only}"


def reason_of(order: Order) -> str:
    """As given with --why. A release before 0.4.0 kept that of `cancel` in another field."""
    return order.reason or (order.why if order.kind == "cancel" else "")
