"""Mail about the station itself: failures, a feed that has stopped, subscriptions that end."""

from datetime import timedelta

from dprep.files import stored
from workers.folder import failures
from workers.folder.advice import format_duration
from workers.folder.failures import Failure
from workers.folder.feed import Feed
from workers.folder.spool import Push, Spool
from workers.log import log
from workers.station import Station
from workers.subscriptions import wording
from workers.subscriptions.matching import SubscriptionMatcher, key_of, recipients, today


def announce_failures(station: Station, matcher: SubscriptionMatcher) -> None:
    folder = failures.unannounced(station.root)
    spool = Spool(station.root)
    for failure in stored.load_all(Failure, folder):
        fired = matcher.of_failure(failure)
        mail = wording.failed(station.root, failure, recipients(fired))
        if failure.of_file:
            spool.gather(mail)
        else:
            spool.queue(mail)
        for one in fired:
            if one.ftp_url and failure.tar_name:
                spool.queue(Push(f"push-{key_of(one)}-{failure.id}", one.name, failure.tar_name))
        (folder / f"{failure.id}.json").unlink(missing_ok=True)


def warn_of_expiry(station: Station) -> None:
    for one in station.settings.active_subscriptions:
        if one.expires and today() + timedelta(one.warn_days) >= one.expires:
            Spool(station.root).queue(wording.expiring(one, key_of(one)))


def watch_feed(station: Station) -> None:
    """The alarm's file holds the time of the last Level 0 before it, which names both mails."""
    feed = Feed(station.root)
    spool = Spool(station.root)
    to = station.settings.mail.to
    last = feed.last
    raised_at = stored.load_if_valid(float, feed.alarm)
    if raised_at is not None and raised_at != last:
        spool.queue(wording.resumed(raised_at, last, to))
        feed.alarm.unlink()
        log.info("Level 0 is coming again")
    elif raised_at is None and feed.is_silent(station.settings):
        spool.queue(wording.silent(station.root, last, feed.silent_seconds(), to))
        stored.save(feed.alarm, last)
        log.warning("No Level 0 has come for %s", format_duration(feed.silent_seconds()))
