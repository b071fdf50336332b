"""Which station is at work in a folder, so that a second one can be refused by name."""

import os
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from dprep.errors import redacted
from dprep.files import stored
from workers.folder.root import Root


@dataclass(frozen=True)
class Occupant:
    part: str  # the command that was first to start
    host: str
    pid: int
    server: str  # `station.redis_url` less any password; empty for the server of `dprep serve`
    needs_password: bool

    @classmethod
    def this_process(cls, part: str, redis_url: str) -> "Occupant":
        address = urlsplit(redis_url)
        needs_password = bool(address.password) or "password=" in address.query
        server = redacted(redis_url) if needs_password else redis_url
        return cls(part, socket.gethostname(), os.getpid(), server, needs_password)

    def __str__(self) -> str:
        server = f"the Redis server {self.server}" if self.server else "a Redis server of its own"
        return f"`dprep {self.part}` on {self.host} (process {self.pid}), with {server}"


def read(root: Root) -> Occupant | None:
    """The last that there was, whether or not it still runs."""
    return stored.load_if_valid(Occupant, root.run / "occupant.json")


def note(root: Root, occupant: Occupant) -> None:
    stored.save(root.run / "occupant.json", occupant)
