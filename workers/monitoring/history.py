"""The life of one segment, from its ledger and the orders. It needs no Redis, and no product."""

from dataclasses import asdict, dataclass
from typing import Any

from dprep import segments, timescale
from dprep.archive.ledger import NOT_RECORDED, Version
from dprep.archive.orders import (
    AboutDelivery,
    AboutSegments,
    Boot,
    Dismiss,
    Order,
    Release,
    Remail,
    UndoBoot,
    of_kind,
)
from dprep.archive.recovery import ledger_of
from dprep.segments import FAR
from dprep.streams import Stream
from workers.station import Station


@dataclass(frozen=True)
class VersionEntry:
    stream: Stream
    version: Version
    is_current: bool
    is_first: bool
    is_last: bool

    @property
    def standing(self) -> str:
        standing = "out of use" if self.is_last else "superseded"
        if self.is_current:
            standing = "current"
        return f"{standing}, provisional" if self.version.is_provisional else standing

    def lines(self) -> list[tuple[str, str]]:
        """Each a label and its text."""
        version = self.version
        lines = [("QA", self._quality_text()), ("Cause", version.cause)]
        if not self.is_first:
            lines.append(("Change", str(version.change or NOT_RECORDED)))
        lines += [
            ("Inputs", ", ".join(ur.split(":", 3)[-1] for ur in version.urs)),
            ("Software", version.software),
            ("Settings", self._settings_text()),
        ]
        if version.iers_table:
            lines.append(("IERS", str(version.iers_table)))
        return lines

    def _quality_text(self) -> str:
        if self.version.is_recovered:
            return NOT_RECORDED
        summary = self.version.summary
        return f"{summary.verdict}; {summary.percent_usable:.2f}% usable"

    def _settings_text(self) -> str:
        if self.version.settings is None:
            return NOT_RECORDED
        unusual = [f"{name}={value}" for name, value in self.version.settings.items()]
        return ", ".join(unusual) or "the defaults"

    def facts(self) -> dict[str, Any]:
        version = self.version
        facts: dict[str, Any] = {
            "product": version.name,
            "stream": self.stream,
            "current": self.is_current,
            "provisional": version.is_provisional,
            "made": timescale.wall_iso(version.produced),
            "cause": version.cause,
            "inputs": version.urs,
            "software": version.software,
            "settings": version.settings,
            "iers_table": asdict(version.iers_table) if version.iers_table else None,
            "verdict": version.summary.verdict,
            "percent_usable": version.summary.percent_usable,
        }
        if not self.is_first:
            facts["change"] = self._facts_of_change()
        return facts

    def _facts_of_change(self) -> dict[str, Any]:
        change = self.version.change
        if change is None:
            return {"records": None, "largest": None}
        facts = asdict(change)
        if not change.node_seconds:
            del facts["node_seconds"]
        return facts


@dataclass(frozen=True)
class History:
    versions: list[VersionEntry]  # oldest first, as are the orders
    orders: list[Order]

    def facts(self) -> dict[str, Any]:
        orders = [
            {
                "order": str(one),
                "kind": one.kind,
                "user": one.user or None,
                "time": timescale.wall_iso(one.given),
                "reason": one.reason or None,
            }
            for one in self.orders
        ]
        return {"versions": [one.facts() for one in self.versions], "orders": orders}


def history_of(station: Station, segment: int) -> History:
    ledger = ledger_of(station.root.archive, segment, station.settings.craft)
    entries = [
        VersionEntry(
            stream,
            version,
            is_current=version is slot.current,
            is_first=version is slot.versions[-1],
            is_last=version is slot.versions[0],
        )
        for stream, slot in ledger.slots.items()
        for version in reversed(slot.versions)
    ]
    entries.sort(key=lambda one: one.version.produced)
    return History(entries, _orders_about(segment, station.orders.every(), entries))


def _orders_about(segment: int, given: list[Order], entries: list[VersionEntry]) -> list[Order]:
    made = [entry.version.produced for entry in entries]
    anchors = _anchors_counted_from(segment, given, made)
    # How a dismissal or a mail names it: by a failure, a granule, a request or an anchor.
    marks = [segments.stamp(segment), *(anchor.id for anchor in anchors)]

    def bears_on_it(order: Order) -> bool:
        match order:
            case Boot():
                return order in anchors
            case UndoBoot():
                return order.boot.id in marks
            case AboutDelivery():  # its own, or a neighbour's
                return order.first - 1 <= segment <= order.last + 1
            case Dismiss():
                return any(mark in id for mark in marks for id in order.ids)
            case Remail():
                return any(mark in order.item for mark in marks)
            case Release() if order.first <= -FAR:  # of every wait, so only while it had any
                return bool(made) and order.given < made[-1] + 1
            case AboutSegments():
                return segment in order.segments
        return bool(order.reason and made) and order.given > made[0]  # a prune may be nightly

    return [order for order in given if bears_on_it(order)]


def _anchors_counted_from(segment: int, given: list[Order], made: list[float]) -> list[Boot]:
    """Those within it, and in the segment that each of its versions was counted from."""
    anchors = of_kind(Boot, given)
    places = {segment}
    for when in made:
        known = [order.segment for order in anchors if order.given <= when + 1]
        earlier = [place for place in known if place <= segment]
        if earlier:
            places.add(max(earlier))
        elif known:
            places.add(min(known))  # it was counted back from a later one
    return [order for order in anchors if order.segment in places]
