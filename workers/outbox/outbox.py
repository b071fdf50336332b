"""The one loop that sends what is due, tries again later, and sets aside what is refused.

A `Tray` is where items of one kind wait on disk. A `Channel` only sends, and says how it went.
"""

import time
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from threading import Thread
from typing import Generic, Protocol, TypeVar

from workers.log import error_text, log_once
from workers.station import OUTAGES

Item = TypeVar("Item")
Sendable = TypeVar("Sendable", contravariant=True)

_TURN_SECONDS = 4.0  # then the caller's other work gets its turn
_PATIENCE_SECONDS = 2.0  # a send that takes longer goes on in the background
_MOST_IN_BACKGROUND = 4


@dataclass(frozen=True)
class Result:
    """How a send went, with a reason for each recipient who did not get it.

    An item that has no recipients of its own uses the empty name.
    """

    try_later: Mapping[str, str] = field(default_factory=dict)
    refused: Mapping[str, str] = field(default_factory=dict)


SENT = Result()


def try_later(reason: str) -> Result:
    return Result(try_later={"": reason})


def refused(reason: str) -> Result:
    return Result(refused={"": reason})


class Channel(Protocol[Sendable]):
    may_be_slow: bool  # it talks to a server

    def destination(self, item: Sendable) -> str:
        """If one cannot be reached, its other items are left for the next turn."""

    def send(self, item: Sendable) -> Result:
        """Raises `OSError` if the destination cannot be reached."""


class Tray(Protocol[Item]):
    def due(self) -> Iterable[Item]:
        """In the order in which to send them."""

    def reserve(self, item: Item) -> AbstractContextManager[bool]:
        """Yields False if the item has gone, or another process is sending it."""

    def mark_sent(self, item: Item) -> None:
        """Nothing more is to be tried."""

    def keep(self, item: Item, recipients: tuple[str, ...]) -> None:
        """Keep it due, for those recipients."""

    def set_aside(self, item: Item, reasons: Mapping[str, str]) -> None:
        """Put a refusal where the operator sees it."""


class Outbox(Generic[Item]):
    def __init__(
        self, what: str, tray: Tray[Item], channel: Channel[Item], retry_seconds: float = 0.0
    ) -> None:
        self._what = what
        self._tray = tray
        self._channel = channel
        self._retry_seconds = retry_seconds
        self._retry_at = 0.0
        self._in_background: list[Thread] = []
        self._unreachable: set[str] = set()
        self.trouble = ""  # why something is still due; empty if nothing has failed

    def send_due(self) -> None:
        """One turn. An item that is held up holds up no other."""
        if time.monotonic() < self._retry_at:
            return
        self.trouble = ""
        self._unreachable = set()
        end_of_turn = time.monotonic() + _TURN_SECONDS
        for item in self._tray.due():
            self._in_background = [one for one in self._in_background if one.is_alive()]
            if time.monotonic() > end_of_turn or len(self._in_background) >= _MOST_IN_BACKGROUND:
                break
            if self._channel.destination(item) in self._unreachable:
                continue
            if self._channel.may_be_slow:
                self._send_in_background(item)
            else:
                self._send(item)

    def _send_in_background(self, item: Item) -> None:
        thread = Thread(target=self._send, args=(item,), daemon=True)
        thread.start()
        thread.join(_PATIENCE_SECONDS)
        self._in_background.append(thread)

    def _send(self, item: Item) -> None:
        try:
            with self._tray.reserve(item) as is_ours:
                if is_ours:
                    self._record(item, self._channel.send(item))
        except OUTAGES as error:
            log_once(f"Cannot send {self._what} now, and will try again", error)
            self._unreachable.add(self._channel.destination(item))
            self._put_off(error_text(error))

    def _record(self, item: Item, result: Result) -> None:
        if result.refused:
            self._tray.set_aside(item, result.refused)
        if result.try_later:
            self._tray.keep(item, tuple(result.try_later))
            self._put_off(next(iter(result.try_later.values())))
        else:
            self._tray.mark_sent(item)

    def _put_off(self, reason: str) -> None:
        self.trouble = reason
        self._retry_at = time.monotonic() + self._retry_seconds
