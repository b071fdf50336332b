"""A Redis URL, read once, in the form that each of the two client libraries takes."""

import re
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import parse_qsl, quote, urlsplit

from redis.connection import parse_url

from dprep.codes import Code
from dprep.errors import DprepError

_OPTIONS = (
    *("db", "username", "password", "socket_timeout", "socket_connect_timeout"),
    *("socket_keepalive", "health_check_interval", "retry_on_timeout", "client_name"),
    *("max_connections", "protocol"),
)
_TLS_OPTIONS = tuple(
    f"ssl_{name}"
    for name in ("ca_certs", "ca_path", "certfile", "keyfile", "cert_reqs", "check_hostname")
)
_TIMEOUTS = {"socket_timeout": 10.0, "socket_connect_timeout": 3.0}


@dataclass(frozen=True, repr=False)
class Address:
    scheme: str
    options: dict[str, Any]  # as redis-py's connection pool takes them

    @classmethod
    def parse(cls, url: str) -> Self:
        """No message quotes the URL, as any part of it may be a password."""
        parts = urlsplit(url)
        allowed = _OPTIONS + _TLS_OPTIONS if parts.scheme == "rediss" else _OPTIONS
        if not {name for name, _ in parse_qsl(parts.query, keep_blank_values=True)} <= set(allowed):
            raise DprepError(
                Code.E_BAD_INPUT_PARAM,
                f"station.redis_url: after `?` it takes only {', '.join(allowed)}",
            )
        try:
            options = _TIMEOUTS | dict(parse_url(url))  # type: ignore[no-untyped-call,unused-ignore]
            numbers = [options[name] for name in _TIMEOUTS] + [int(options.get("db", 0)) + 1]
            has_sound_path = parts.scheme == "unix" or re.fullmatch(r"/?\d*/?", parts.path)
            if not (has_sound_path and all(0 < number < 1e6 for number in numbers)):
                raise ValueError
        except ValueError:
            cause = "station.redis_url: its database or one of its options is not a valid number"
            raise DprepError(Code.E_BAD_INPUT_PARAM, cause) from None
        # Both libraries block for up to a second on purpose, which must not count as silence.
        options["socket_timeout"] = max(options["socket_timeout"], 2.0)
        return cls(parts.scheme, options | {"protocol": 2})

    @property
    def broker_url(self) -> str:
        given = self.options
        login = ""
        if "username" in given or "password" in given:
            login = (
                ":".join(quote(given.get(name, ""), "") for name in ("username", "password")) + "@"
            )
        if self.scheme == "unix":
            return f"redis+socket://{login}{quote(given['path'])}?virtual_host={given.get('db', 0)}"
        host = f"[{given['host']}]" if ":" in given["host"] else given["host"]
        return f"{self.scheme}://{login}{host}:{given.get('port', 6379)}/{given.get('db', 0)}"

    @property
    def broker_tls(self) -> dict[str, Any] | None:
        """Left to itself, Kombu would accept any certificate."""
        own = {name: self.options[name] for name in _TLS_OPTIONS if name in self.options}
        return {"ssl_cert_reqs": "required"} | own if self.scheme == "rediss" else None

    @property
    def timeouts(self) -> dict[str, float]:
        return {name: self.options[name] for name in _TIMEOUTS}
