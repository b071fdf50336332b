"""Whether a Redis server can serve a station: its version, its policy, and our commands."""

from dprep.codes import Code
from dprep.errors import DprepError
from workers.store.connection import Connection, Denied
from workers.store.keys import Key

OLDEST = (6, 2)
# Each command that we or Celery use, by the fewest arguments that it takes.
_BY_ARGUMENTS = (
    "INFO PING TIME UNWATCH",
    "DEL EXISTS GET HGETALL HKEYS HLEN HVALS LLEN MGET PSUBSCRIBE RPOP SCAN SELECT SMEMBERS "
    "SUBSCRIBE SUNION UNLINK WATCH ZCARD",
    "BRPOP BZPOPMIN EVALSHA HDEL HGET HMGET INCRBY LPUSH MSET PEXPIRE PUBLISH RPUSH SADD SET "
    "SREM ZREM ZSCORE",
    "HSET HSETNX LRANGE ZADD ZCOUNT ZRANGE ZRANGEBYSCORE ZREMRANGEBYSCORE ZREVRANGEBYSCORE",
)
COMMANDS = sorted(["MULTI", "EXEC", "SCRIPT", *" ".join(_BY_ARGUMENTS).split()])


def check(connection: Connection) -> None:
    """Raises `DprepError` if it is unfit as it is set up, and `StoreError` in an outage."""
    key = connection.key(Key.CELERY, "trial")
    trials = [
        (name, *(key, "0", "0")[:count])
        for count, names in enumerate(_BY_ARGUMENTS)
        for name in names.split()
    ]
    try:
        connection.check_commands([*trials, ("SCRIPT", "LOAD", "return 0")])
    except Denied as error:
        raise _unfit(f"does not let this user run {error}; docs/deploying.md lists all") from None
    version = str(connection.call("INFO", "server")["redis_version"])
    if tuple(int(part) for part in version.split(".")[:2]) < OLDEST:
        raise _unfit(f"is version {version}, and must be {OLDEST[0]}.{OLDEST[1]} or later")
    policy = connection.call("INFO", "memory").get("maxmemory_policy", "noeviction")
    if policy != "noeviction":
        raise _unfit(f"may evict keys (maxmemory-policy {policy}); set that to noeviction")


def _unfit(cause: str) -> DprepError:
    return DprepError(Code.E_BAD_INPUT_PARAM, f"the Redis server {cause}", "station.redis_url")
