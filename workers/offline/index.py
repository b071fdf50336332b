"""An output folder's index. It lets a run read only what lies near its own files.

Like a station's in Redis, it is not the only copy of anything that a product rests on. If it is
lost or damaged, it is made again from the receipts and orders.
"""

import sqlite3
from collections.abc import Iterable
from functools import lru_cache

from dprep import timescale
from dprep.archive.deliveries import Piece
from dprep.archive.ledger import Ledger
from dprep.archive.orders import AboutDelivery, Boot, Order, Reprocess, UndoBoot
from dprep.archive.recovery import ledger_of
from dprep.files import stored
from dprep.orbit import iers
from dprep.planning.counting import OrbitCount
from dprep.planning.sources import streams_fed
from dprep.segments import PER_DAY
from dprep.settings.station import Settings
from dprep.streams import Stream
from dprep.timescale import LeapSeconds
from workers.folder.order_files import OrderFiles
from workers.folder.receipts import Receipts
from workers.folder.root import Root

_TABLES = """
CREATE TABLE IF NOT EXISTS facts (name PRIMARY KEY, value);
CREATE TABLE IF NOT EXISTS inputs (segment, digest, PRIMARY KEY (segment, digest));
CREATE INDEX IF NOT EXISTS by_digest ON inputs (digest);
CREATE TABLE IF NOT EXISTS received (stream, segment, PRIMARY KEY (stream, segment));
CREATE TABLE IF NOT EXISTS counts (segment PRIMARY KEY, count);
CREATE TABLE IF NOT EXISTS orders (name PRIMARY KEY);
-- What the IERS table said of each day that has Earth-fixed input.
CREATE TABLE IF NOT EXISTS orientations (day PRIMARY KEY, said);
-- Deliveries whose receipt may be about to come or go.
CREATE TABLE IF NOT EXISTS changing (digest PRIMARY KEY);
-- Segments to plan again. A forced one is run even if its recipe has been met.
CREATE TABLE IF NOT EXISTS due (segment PRIMARY KEY, is_forced);
-- With which settings each given file was last made into products.
CREATE TABLE IF NOT EXISTS given (name, digest, settings, PRIMARY KEY (digest, name));
CREATE INDEX IF NOT EXISTS by_name ON given (name);
-- What has been claimed of files that have yet to be given.
CREATE TABLE IF NOT EXISTS claims (name, claim, PRIMARY KEY (name, claim));
"""


class DiskIndex:
    """A `Catalogue`. Nothing is stored until `commit`."""

    def __init__(self, root: Root, settings: Settings, receipts: Receipts) -> None:
        self._root = root
        self._settings = settings
        self._receipts = receipts
        self.orders: list[Order] = []
        self.pieces = lru_cache(maxsize=256)(self._pieces)
        self.ledger = lru_cache(maxsize=256)(self._ledger)
        self.nearest = lru_cache(maxsize=256)(self._nearest)
        self._database = self._opened()

    def _opened(self) -> sqlite3.Connection:
        path = self._root.state / "index.sqlite"
        database = sqlite3.connect(path)
        try:
            database.executescript(f"BEGIN; {_TABLES} COMMIT;")
        except sqlite3.OperationalError:  # an outage, which is no damage
            raise
        except sqlite3.DatabaseError:
            database.close()
            path.unlink()
            return self._opened()
        return database

    def close(self) -> None:
        self._database.close()

    def commit(self) -> None:
        self._database.commit()

    def _run(self, statement: str, *values: object) -> list[object]:
        """Returns the first column."""
        return [row[0] for row in self._database.execute(statement, values)]

    def fact(self, name: str) -> object:
        return next(iter(self._run("SELECT value FROM facts WHERE name = ?", name)), None)

    def set_fact(self, name: str, value: object) -> None:
        self._run("REPLACE INTO facts VALUES (?, ?)", name, value)

    def expect(self, digests: Iterable[str]) -> None:
        """Before their receipts change, so that a run which is killed loses none of them."""
        self._database.executemany("REPLACE INTO changing VALUES (?)", zip(digests))
        self.commit()

    def catch_up(self) -> None:
        """Agree with the receipts that were expected to change, and with any new orders."""
        identity = repr(self._settings.station.reach)
        if self.fact("identity") != identity:
            self.set_fact("identity", identity)
            self.expect(self._receipts.digests())
        self._catch_up_with_tables()
        files = OrderFiles(self._root)
        for name in set(files.names()).difference(self._run("SELECT name FROM orders")):
            if order := files.mend(name):
                self._enter_order(order)
                self._run("INSERT INTO orders VALUES (?)", name)
        for digest in map(str, self._run("SELECT digest FROM changing")):
            self._enter_delivery(digest)
        self._run("DELETE FROM changing")
        self.commit()
        self.orders = files.every()
        self.forget()

    def forget(self) -> None:
        """What has been read of the files."""
        self.pieces.cache_clear()
        self.ledger.cache_clear()
        self.nearest.cache_clear()

    def _enter_order(self, order: Order) -> None:
        match order:
            case Boot():
                self.make_due([order.segment])
            case UndoBoot():
                self.make_due([order.boot.segment])
            case AboutDelivery():
                self._run("REPLACE INTO changing VALUES (?)", order.sha256)
            case Reprocess():
                self.make_due(self.segments_within(order.segments))

    def _enter_delivery(self, digest: str) -> None:
        """Its segments stay among the received; the planner steps over one with no input."""
        self.make_due(self._integers("SELECT segment FROM inputs WHERE digest = ?", digest))
        delivery = self._receipts.mended(digest) if self._receipts.path(digest).exists() else None
        self._run("DELETE FROM inputs WHERE digest = ?", digest)
        for piece in delivery.pieces if delivery else ():
            self._run("REPLACE INTO inputs VALUES (?, ?)", piece.segment, digest)
            for stream in streams_fed(piece):
                self._run("REPLACE INTO received VALUES (?, ?)", stream, piece.segment)
            if piece.is_earth_fixed:
                self._note_orientation(piece.segment // PER_DAY)
            self.make_due([piece.segment])

    def _catch_up_with_tables(self) -> None:
        leaps = timescale.leap_seconds()
        before = self.fact("leap seconds")
        first_day = (
            leaps.first_difference(stored.loads(LeapSeconds, str(before))) if before else None
        )
        if first_day is not None:
            later = "SELECT digest FROM inputs WHERE segment >= ?"
            self._run(f"REPLACE INTO changing {later}", first_day * PER_DAY)
        self.set_fact("leap seconds", stored.dumps(leaps).decode())

        if (
            self._run("SELECT day FROM orientations LIMIT 1")
            and self.fact("iers") != iers.current().mark()
        ):
            for day, said in self._database.execute("SELECT * FROM orientations").fetchall():
                if said != repr(iers.current().says_of(day)):
                    self._note_orientation(day)
                    self.make_due(self.segments_within(range(day * PER_DAY, (day + 1) * PER_DAY)))
            self.set_fact("iers", iers.current().mark())

    def _note_orientation(self, day: int) -> None:
        self._run("REPLACE INTO orientations VALUES (?, ?)", day, repr(iers.current().says_of(day)))

    def _integers(self, statement: str, *values: object) -> list[int]:
        return [row[0] for row in self._database.execute(statement, values)]

    def segments_within(self, wanted: range) -> list[int]:
        statement = "SELECT DISTINCT segment FROM inputs WHERE segment >= ? AND segment < ?"
        return self._integers(statement, wanted.start, wanted.stop)

    def make_due(self, wanted: Iterable[int], *, is_forced: bool = False) -> None:
        statement = "REPLACE" if is_forced else "INSERT OR IGNORE"
        rows = ((segment, is_forced) for segment in wanted)
        self._database.executemany(f"{statement} INTO due VALUES (?, ?)", rows)

    def due(self, *, only_forced: bool = False) -> set[int]:
        return set(self._integers("SELECT segment FROM due WHERE is_forced >= ?", only_forced))

    def finish(self) -> None:
        """All that was due has been made."""
        self._run("DELETE FROM due")
        self.commit()

    def made_with(self, name: str, settings: str) -> frozenset[str]:
        """The checksums of the files of that name that have been through those settings."""
        found = self._run(
            "SELECT digest FROM given WHERE name = ? AND settings = ?", name, settings
        )
        return frozenset(map(str, found))

    def note_given(self, name: str, digest: str, settings: str) -> None:
        self._run("DELETE FROM given WHERE digest = ? AND settings != ?", digest, settings)
        self._run("REPLACE INTO given VALUES (?, ?, ?)", name, digest, settings)

    def claims_on(self, name: str) -> list[str]:
        return list(map(str, self._run("SELECT claim FROM claims WHERE name = ?", name.upper())))

    def keep_claim(self, names: Iterable[str], claim: str) -> None:
        rows = ((name.upper(), claim) for name in names)
        self._database.executemany("REPLACE INTO claims VALUES (?, ?)", rows)

    def drop_claim(self, names: Iterable[str], claim: str) -> None:
        rows = ((name.upper(), claim) for name in names)
        self._database.executemany("DELETE FROM claims WHERE name = ? AND claim = ?", rows)

    def _pieces(self, segment: int) -> tuple[Piece, ...]:
        digests = map(str, self._run("SELECT digest FROM inputs WHERE segment = ?", segment))
        return tuple(one for at in digests for one in self._receipts.pieces(at, segment) or ())

    def _ledger(self, segment: int) -> Ledger:
        return ledger_of(self._root.archive, segment, self._settings.craft)

    def count(self, segment: int) -> OrbitCount | None:
        found = self._run("SELECT count FROM counts WHERE segment = ?", segment)
        return stored.loads(OrbitCount, str(found[0])) if found else None

    def set_count(self, segment: int, count: OrbitCount | None) -> None:
        self._run("DELETE FROM counts WHERE segment = ?", segment)
        if count:
            self._run("INSERT INTO counts VALUES (?, ?)", segment, stored.dumps(count).decode())

    def _nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        which, side = ("min", ">") if direction > 0 else ("max", "<")
        statement = f"SELECT {which}(segment) FROM received WHERE stream = ? AND segment {side} ?"
        return self._integers(statement, stream, segment)[0]
