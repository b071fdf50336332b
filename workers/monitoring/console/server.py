"""Serving the console."""

import logging
import os
import threading

import waitress

from workers.log import log
from workers.monitoring.console.pages import create_app
from workers.station import PORT_TAKEN, Station


def run(station: Station, stop: threading.Event) -> int:
    """Serve until told to stop. Returns the exit status."""
    web = station.settings.web
    os.nice(10)  # it draws plots, which must never slow production
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    try:
        server = waitress.create_server(
            create_app(station), host=web.host, port=web.port, ident="dprep"
        )
    except (OSError, ValueError) as error:
        log.error(
            "No web page: %s port %d is taken or not allowed (%s). Processing is not affected. "
            "Set web.port to another.",
            *(web.host, web.port, error),
        )
        return PORT_TAKEN
    # A name such as `localhost` may give several addresses, and then another kind of server.
    several = getattr(server, "effective_listen", None)
    host, port = several[0] if several else (server.effective_host, server.effective_port)
    log.info("The console is at http://%s:%s/", f"[{host}]" if ":" in host else host, port)
    threading.Thread(target=server.run, daemon=True).start()
    stop.wait()
    return 0
