"""Emptying the spool of mail and FTP pushes."""

from workers.folder.spool import Spool
from workers.outbox.ftp import FtpChannel
from workers.outbox.outbox import Outbox
from workers.outbox.smtp import MailChannel
from workers.outbox.trays import MailTray, PushTray
from workers.station import Station


class Sender:
    def __init__(self, station: Station) -> None:
        root = station.root
        settings = station.settings
        retry = settings.mail.retry_seconds
        self._parts = station.store.parts
        self._mail = Outbox("mail", MailTray(Spool(root)), MailChannel(root, settings), retry)
        self._pushes = Outbox("pushes", PushTray(Spool(root)), FtpChannel(root, settings), retry)

    def send(self) -> None:
        """Health gives the trouble that is noted here as the reason why something is still due."""
        for name, outbox in (("mail", self._mail), ("pushes", self._pushes)):
            earlier_trouble = outbox.trouble  # which a send in the background may have met
            outbox.send_due()
            self._parts.note(name, outbox.trouble or earlier_trouble)
