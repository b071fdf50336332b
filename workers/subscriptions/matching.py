"""Which subscriptions fire on a product or a failure, and so who is told."""

from collections.abc import Iterable
from datetime import UTC, date, datetime
from pathlib import Path

from dprep.archive.ledger import Version
from dprep.files import durable
from dprep.files.stored import sha256
from dprep.settings.station import Settings, Subscription
from dprep.streams import Stream
from workers.folder.failures import Failure
from workers.folder.root import Root


def key_of(subscription: Subscription) -> str:
    return sha256(f"{subscription.name} {subscription.esdt}".encode())[:10]


def register(root: Root, settings: Settings) -> None:
    """Note when each subscription began, so that it says nothing of older granules."""
    for subscription in settings.active_subscriptions:
        if not (path := _since_file(root, subscription)).exists():
            durable.write(path, b"", keep_existing=True)


def today() -> date:
    return datetime.now(UTC).date()


def recipients(subscriptions: Iterable[Subscription]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(address for one in subscriptions for address in one.to))


class SubscriptionMatcher:
    def __init__(self, root: Root, settings: Settings) -> None:
        self._root = root
        self._streams = settings.craft.esdt.streams
        active = settings.active_subscriptions
        self._live = [one for one in active if not one.expires or today() <= one.expires]

    def of_product(self, stream: Stream, missing: int, out_of_bounds: int) -> list[Subscription]:
        ours = (one for one in self._live if self._streams.get(one.esdt) is stream)
        return [one for one in ours if _fires(one, missing, out_of_bounds)]

    def of_failure(self, failure: Failure) -> list[Subscription]:
        return [
            one
            for one in self._live
            if one.failed_pge in ("any", failure.pge)
            and one.pge_version in ("", failure.pge_version)
        ]

    def saw(self, subscription: Subscription, version: Version) -> bool:
        since = _since_file(self._root, subscription)
        return since.exists() and since.stat().st_mtime <= version.produced


def _since_file(root: Root, subscription: Subscription) -> Path:
    return root.state / "subscriptions" / key_of(subscription)


def _fires(subscription: Subscription, missing: int, out_of_bounds: int) -> bool:
    pairs = (
        (subscription.missing_percent, missing),
        (subscription.out_of_bounds_percent, out_of_bounds),
    )
    given = [value >= threshold for threshold, value in pairs if threshold is not None]
    return any(given) or not given
