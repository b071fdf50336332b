"""The Celery application, and the ready sets from which its tasks take their work.

A Celery message names no segment. It says "there is work for this PGE", and the worker takes the
most urgent segment under a lease. So a lost or doubled message does no harm, and new data never
stands behind messages for a backlog.
"""

import secrets
import time
from typing import Any
from urllib.parse import parse_qs, urlsplit

from dprep.production.ledger import Ledger
from dprep.terra import Pge
from workers import index
from workers.leases import Lease
from workers.station import SOCKET_TIMEOUT_SECONDS, Station

SUBSCRIPTIONS = "subscriptions"
QUEUES = (*map(str, Pge), SUBSCRIPTIONS)
TASK = "dprep.attend"
_REPROCESSING = 10**7  # more than any segment number, so that it ranks behind all else
_CLAIM = """
if redis.call('EXISTS', KEYS[2]) == 0 then return false end
for rank = 0, 100000, 16 do
  local segments = redis.call('ZRANGE', KEYS[1], rank, rank + 15)
  if #segments == 0 then return false end
  for _, segment in ipairs(segments) do
    if redis.call('SET', ARGV[1] .. segment, ARGV[2], 'NX', 'PX', ARGV[3]) then return segment end
  end
end
"""
_FINISH = """
if redis.call('GET', KEYS[1]) == ARGV[1] then
  redis.call('DEL', KEYS[1])
  redis.call('ZREM', KEYS[2], ARGV[2])
  redis.call('ZREM', KEYS[3], ARGV[2])
end
"""


def celery_app(station: Station) -> Any:
    from celery import Celery

    url = station.redis_url
    if url.startswith("unix://"):
        url = "redis+socket" + url.removeprefix("unix").replace("db=", "virtual_host=")
    elif url.startswith("rediss://") and "ssl_cert_reqs" not in parse_qs(urlsplit(url).query):
        # Left to itself, Kombu would accept any certificate.
        url += ("&" if "?" in url else "?") + "ssl_cert_reqs=required"
    app = Celery("dprep", broker=url, set_as_current=False)
    app.conf.update(
        accept_content=["json"],
        task_serializer="json",
        task_ignore_result=True,
        task_publish_retry=False,
        task_time_limit=900,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        worker_lost_wait=1,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options={
            "global_keyprefix": message_key(station, ""),
            "socket_timeout": SOCKET_TIMEOUT_SECONDS,
            "socket_connect_timeout": 3,
            "max_retries": 0,
        },
    )
    return app


def message_key(station: Station, queue: str) -> str:
    """The Redis list that holds a Celery queue."""
    return station.key("celery", queue)


def make_ready(station: Station, pipe: Any, pge: Pge, segment: int, reprocessing: bool) -> None:
    """The newest data goes first, and reprocessing last."""
    pipe.zadd(station.key("ready", pge), {segment: _REPROCESSING * reprocessing - segment}, lt=True)
    pipe.zadd(station.key("ready-since", pge), {segment: time.time()}, nx=True)


def claim(station: Station, pge: Pge) -> tuple[int, Lease] | None:
    """The most urgent segment that nobody holds. One lease covers all PGEs of a segment."""
    token, seconds = secrets.token_hex(8), station.settings.station.lease_seconds
    keys = station.key("ready", pge), station.key("index:epoch")
    segment = station.redis.eval(
        _CLAIM, 2, *keys, station.key("lease", ""), token, int(seconds * 1000)
    )
    return None if segment is None else (int(segment), Lease(station, segment, seconds, token))


def finish(station: Station, pge: Pge, ledger: Ledger, lease: Lease) -> None:
    pipe = station.redis.pipeline()
    index.set_ledger(station, pipe, ledger)
    keys = lease.key, station.key("ready", pge), station.key("ready-since", pge)
    pipe.eval(_FINISH, 3, *keys, lease.token, ledger.segment)
    pipe.hset(station.key("progress"), pge, time.time())
    index.hint(station, pipe, index.Hint.LOOK, [ledger.segment])
    pipe.execute()
