"""The HTTP server: waitress, with limits that slow or numerous clients cannot get round."""

import logging
import threading
import time
from typing import Any, Final, cast
from wsgiref.types import WSGIApplication

from waitress.adjustments import Adjustments
from waitress.server import TcpWSGIServer

from bmsd.config.monitor import MonitorSettings
from bmsd.web.port import listen

MAX_CONNECTIONS: Final = 64
IDLE_S: Final = 20


class HttpServer(TcpWSGIServer):
    """Workers see only whole requests and write only to buffers, so a slow client costs a connection and no more."""

    def __init__(self, application: WSGIApplication, settings: MonitorSettings) -> None:
        listener = listen(settings)
        adjustments = Adjustments(
            threads=2,
            connection_limit=2 * MAX_CONNECTIONS,
            channel_timeout=IDLE_S,
            cleanup_interval=1,
            max_request_header_size=16_384,
            max_request_body_size=1024,
            outbuf_overflow=16 << 20,  # never spill to disk
            asyncore_use_poll=True,
            log_socket_errors=False,
            ident="bmsd",
        )
        about = (listener.family, listener.type, listener.proto, listener.getsockname())
        super().__init__(application, _sock=listener, adj=adjustments, sockinfo=about, bind_socket=False)
        self.port: int = listener.getsockname()[1]
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)

    def start(self) -> None:
        threading.Thread(target=self.run, name="http", daemon=True).start()

    def readable(self) -> bool:
        """Called on each turn of the loop. The oldest connections give way, so that a newcomer always gets in."""
        channels = list(cast(dict[int, Any], self.active_channels).values())
        for channel in channels[:-MAX_CONNECTIONS]:
            channel.handle_close()
        for channel in channels[-MAX_CONNECTIONS:]:
            # waitress would wait for ever to flush a reply that the client does not read.
            if channel.total_outbufs_len and time.time() - channel.last_activity > IDLE_S:
                channel.handle_close()
        return super().readable()
