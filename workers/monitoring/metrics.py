"""The station's gauges, for Prometheus."""

from collections.abc import Sequence

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from workers.monitoring.concerns import Concern, Severity
from workers.monitoring.overview import Overview


def exposition(seen: Overview, concerns: Sequence[Concern]) -> bytes:
    registry = CollectorRegistry()
    health = seen.health

    def gauge(name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"dprep_{name}", meaning, labels, registry=registry)

    gauge("healthy", "1 if work is getting done").set(not health.problems)
    gauge("redis_up", "1 if Redis answers").set(health.reachable)
    gauge("requests_open", "Open requests for replacement data").set(len(seen.requests))
    gauge("rejected_files", "Files under rejected/, less those dismissed").set(seen.rejected_count)
    gauge("unsent_messages", "Mail and FTP pushes still to go").set(health.unsent)
    gauge("unplanned_events", "Replan jobs that the scheduler has yet to handle").set(
        health.unplanned
    )
    gauge("warnings", "Things that need the operator, but stop no work").set(len(health.warnings))
    gauge("feed_silent", "1 after station.silence_seconds with no Level 0").set(health.is_silent)
    gauge("feed_silence_seconds", "Since Level 0 last came, or the station first started").set(
        health.silent_seconds
    )
    gauge("disk_free_bytes", "Free space on the station's fullest disk").set(health.free_bytes)
    gauge("damaged_files", "State files that could not be made again").set(health.damaged)
    gauge("failed_runs", "Failed runs and lost products, less those dismissed").set(
        len(seen.failed)
    )
    gauge("set_aside_messages", "Mail and FTP pushes refused for good").set(len(seen.set_aside))
    gauge("handoffs_failed", "Granules that the archive refused or did not answer").set(
        len(seen.failed_offers)
    )
    gauge("orbit_count_changes", "Anchors that moved the count, less those dismissed").set(
        len(seen.count_changes)
    )
    needs = gauge("needs_person", "Things of a kind that need a person", "kind", "severity")
    for one in concerns:
        if one.severity is not Severity.NOTICE:
            needs.labels(one.kind, one.severity).inc(len(one.items) + one.unlisted or 1)
    states = gauge("segments", "Segments of a stream in a state", "stream", "state")
    for stream, counts in seen.counts.items():
        for state, count in counts.items():
            states.labels(stream, state.replace(" ", "_")).set(count)
    depth = gauge("queue_depth", "Jobs that are ready or running", "queue")
    workers = gauge("queue_workers", "Live Celery workers", "queue")
    stalled = gauge("queue_stalled_seconds", "How long its oldest job has been due", "queue")
    for queue in health.queues:
        depth.labels(queue.name).set(queue.depth)
        workers.labels(queue.name).set(queue.workers)
        stalled.labels(queue.name).set(queue.stalled_seconds)
    return generate_latest(registry)
