"""The Celery application, and the ready sets from which its tasks take their work.

A Celery message names no segment. It says "there is work for this PGE", and the worker takes the
most urgent segment under a lease. So a lost or doubled message does no harm, and new data never
stands behind messages for a backlog.
"""

import os
import secrets
import socket
import time
from typing import Any
from urllib.parse import parse_qs, urlsplit

from dprep.archive.ledger import Ledger
from dprep.terra import Pge
from workers import index
from workers.leases import Lease
from workers.station import SOCKET_TIMEOUT_SECONDS, Station

SUBSCRIPTIONS = "subscriptions"
QUEUES = (*map(str, Pge), SUBSCRIPTIONS)
TASK = "dprep.attend"
_REPROCESSING = 10**7  # more than any segment number, so that it ranks behind all else
# A worker keeps to a day that no other is on, if the most urgent few offer one: it has just
# decoded the next segment as a neighbour, and the day's folders are its own.
_CLAIM = """
local ready, epoch = KEYS[1], KEYS[2]
local leases, token, milliseconds, days, worker = unpack(ARGV)
if redis.call('EXISTS', epoch) == 0 then return false end
local function take(segments, polite)
  local busy
  for _, segment in ipairs(segments) do
    local day = days .. math.floor(segment / 12)
    if polite and day ~= busy and (redis.call('GET', day) or worker) ~= worker then busy = day end
    if day ~= busy and redis.call('SET', leases .. segment, token, 'NX', 'PX', milliseconds) then
      redis.call('SET', day, worker, 'PX', 200)
      return segment
    end
  end
end
for rank = 0, 100000, 48 do
  local segments = redis.call('ZRANGE', ready, rank, rank + 47)
  if #segments == 0 then return false end
  local segment = take(segments, true) or take(segments, false)
  if segment then return segment end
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
    lease = station.key("lease", ""), token, int(seconds * 1000)
    day = station.key("day", pge, ""), f"{socket.gethostname()} {os.getpid()}"
    segment = station.redis.eval(_CLAIM, 2, *keys, *lease, *day)
    return None if segment is None else (int(segment), Lease(station, segment, seconds, token))


def finish(station: Station, pge: Pge, ledger: Ledger, lease: Lease) -> None:
    pipe = station.redis.pipeline()
    index.set_ledger(station, pipe, ledger)
    keys = lease.key, station.key("ready", pge), station.key("ready-since", pge)
    pipe.eval(_FINISH, 3, *keys, lease.token, ledger.segment)
    pipe.hset(station.key("progress"), pge, time.time())
    index.hint(station, pipe, index.Hint.LOOK, [ledger.segment])
    pipe.execute()
