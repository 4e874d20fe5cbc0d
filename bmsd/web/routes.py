"""What HTTP serves. Nothing here changes anything."""

import functools
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Final
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, generate_latest

from bmsd.config.root import Config
from bmsd.link.monitor_end import MonitorLink
from bmsd.store.recorder import Recorder
from bmsd.web.chart_library import chart_library, packed_chart_library
from bmsd.web.history import History
from bmsd.web.metrics import PackCollector
from bmsd.web.view import dashboard_state

_STATIC: Final = Path(__file__).with_name("dashboard")
_TYPES: Final = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_METRICS_TYPE: Final = "text/plain; version=0.0.4"
_POLICY: Final = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
_EVENTS_SHOWN: Final = 30

_Reply = tuple[str, bytes]  # type and body


class Site:
    def __init__(self, config: Config, link: MonitorLink, recorder: Recorder, history: History) -> None:
        self._config, self._link, self._recorder = config, link, recorder
        registry = CollectorRegistry()
        registry.register(PackCollector(config, link))
        self._routes: dict[str, Callable[[], _Reply]] = {
            "/metrics": lambda: (_METRICS_TYPE, generate_latest(registry)),
            "/ui/state": lambda: _json(self._state()),
            "/ui/history": lambda: _json(history.of_pack()),
            "/": functools.partial(_file, _STATIC / "index.html"),
            "/ui/plotly.js": lambda: (_TYPES[".js"], chart_library()),
            **{f"/ui/{path.name}": functools.partial(_file, path) for path in _STATIC.iterdir()},
            **{f"/ui/history/{cell + 1}": functools.partial(_cell, history, cell) for cell in range(history.cells)},
        }

    def __call__(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        path, headers = (
            request["PATH_INFO"],
            [("X-Content-Type-Options", "nosniff"), ("Content-Security-Policy", _POLICY)],
        )
        if request["REQUEST_METHOD"] not in ("GET", "HEAD"):
            respond("405 Method Not Allowed", [*headers, ("Allow", "GET, HEAD")])
            return []
        if path not in self._routes:
            respond("404 Not Found", headers)
            return []
        kind, body = self._routes[path]()
        is_library = path == "/ui/plotly.js"
        if is_library and "gzip" in request.get("HTTP_ACCEPT_ENCODING", ""):
            body, headers = packed_chart_library(), [*headers, ("Content-Encoding", "gzip")]
        headers += [("Content-Type", f"{kind}; charset=utf-8"), ("Content-Length", str(len(body)))]
        respond("200 OK", [*headers, ("Cache-Control", "max-age=86400" if is_library else "no-store")])
        return [] if request["REQUEST_METHOD"] == "HEAD" else [body]

    def _state(self) -> dict[str, Any] | None:
        if (reading := self._link.reading()) is None:
            return None
        events = [entry._asdict() | {"freeze_frame": None} for entry in self._recorder.recent[:_EVENTS_SHOWN]]
        state = dashboard_state(self._config, reading, self._recorder.last_raised)
        identity = self._link.greeting.identity
        return state | {"pack": identity.pack, "cell_knowledge": identity.cell_knowledge.plain(), "events": events}


def _json(content: object) -> _Reply:
    return "application/json", json.dumps(content, separators=(",", ":")).encode()


def _cell(history: History, cell: int) -> _Reply:
    return _json(history.of_cell(cell))


@functools.cache
def _file(path: Path) -> _Reply:
    return _TYPES[path.suffix], path.read_bytes()
