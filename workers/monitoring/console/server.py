"""Serving the console."""

import logging
import os
import threading
from collections.abc import Iterable
from pathlib import Path
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import waitress
from flask import Response

from dprep.settings.station import WebSettings
from workers.log import log
from workers.monitoring.console.pages import create_app
from workers.station import Station


class Application:
    """Answers for the console until there is a station, and then hands every request on."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._console: WSGIApplication | None = None

    def open(self, station: Station) -> None:
        self._console = create_app(station)

    def __call__(self, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        text = f"Not running. Waiting for a station in the folder {self._root.name}\n"
        return (self._console or Response(text, 503, mimetype="text/plain"))(environ, start)


def start(application: Application, web: WebSettings) -> bool:
    """Serve in the background. False if the port cannot be had."""
    os.nice(10)  # it draws plots, which must never slow production
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    try:
        server = waitress.create_server(application, host=web.host, port=web.port, ident="dprep")
    except (OSError, ValueError) as error:
        log.error(
            "No web page: %s port %d is taken or not allowed (%s). Processing is not affected. "
            "Set web.port to another.",
            *(web.host, web.port, error),
        )
        return False
    # A name such as `localhost` may give several addresses, and then another kind of server.
    several = getattr(server, "effective_listen", None)
    host, port = several[0] if several else (server.effective_host, server.effective_port)
    log.info("The console is at http://%s:%s/", f"[{host}]" if ":" in host else host, port)
    threading.Thread(target=server.run, daemon=True).start()
    return True
