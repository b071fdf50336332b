"""An operator's desk: a station worked by hand, on a clock that the test winds on."""

import html
import re
import shlex
import time

from jinja2 import FileSystemBytecodeCache

from dprep.formats.daac import replies
from tests.harness.command_line import dprep
from tests.harness.deliveries import APRIL
from tests.harness.live_station import body
from tests.harness.products import paths
from tests.harness.station_by_hand import ByHand
from workers.monitoring.console.pages import create_app
from workers.store.connection import Connection

GRACE, WAIT, DAY = 60, 3600, 86400
YES = b'MESSAGE_TYPE = SHORTPAN;\nDISPOSITION = "SUCCESSFUL";\n'
NO = b'MESSAGE_TYPE = SHORTPDRD;\nDISPOSITION = "INVALID FILE COUNT";\n'


class Desk(ByHand):
    def __init__(self, site, monkeypatch):
        self.site, self.daac, self.ahead, true = site, site.root / "daac", 0.0, time.time
        monkeypatch.setattr(time, "time", lambda: true() + self.ahead)
        monkeypatch.setattr(Connection, "now", lambda _: time.time())
        super().__init__(site.root)

    def reopen(self, setting=""):
        """Restart the station, with a line added to its settings."""
        with (self.site.root / "station.toml").open("a") as settings:
            settings.write(f"\n{setting}\n")
        self.start(self.site.root)

    def after(self, seconds, files=None):
        self.ahead += seconds
        self.arrive({})
        self.arrive(files or {})
        self.tell()

    def order(self, *arguments, status=0):
        said = self.site.run(*arguments, status=status).output
        self.after(0)
        return said

    def in_use(self):
        return [segment - APRIL for segment in paths(self.site.archive)]

    def said(self, name):
        path = self.site.root / "replies" / name
        return path.exists() and [how for _, how in replies.decode(path.read_bytes()).dispositions]

    def offered(self):
        return sorted(path.stem for path in self.daac.glob("*.PDR"))

    def mailed(self, subject):
        return [body(one) for one in self.site.mail() if subject in one["Subject"]]

    def page(self, path="/", status=200):
        """From a new console, which has remembered nothing but its compiled templates."""
        app = create_app(self.station)
        app.jinja_env.bytecode_cache = FileSystemBytecodeCache(str(self.site.folder.parent))
        response = app.test_client().get(path)
        assert response.status_code == status, response.text
        return re.sub(
            r"<code>.*?</code>", lambda m: re.sub("</?span[^>]*>", "", m[0]), response.text
        )

    def card(self, id, path="/"):
        """One section of a page, as HTML. Empty if it is not there."""
        found = re.search(rf'(?s)<section [^>]*id="{id}".*?</section>', self.page(path))
        return html.unescape(found[0]) if found else ""

    def commands(self, id):
        return re.findall(r"<code>(dprep .*?)</code>", self.card(id))

    def copy_and_run(self, command):
        dprep(*shlex.split(command)[1:])
        self.after(0)
