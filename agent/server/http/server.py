"""Serves /health and /metrics from a thread, so that it can report a stalled event loop."""

import asyncio
import json
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

import structlog
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from agent.core.reasons import Reason, Stop
from agent.presentation.wording import plainly, worded_throughout
from agent.server.http.metrics import registry_of
from agent.service.service import Service
from agent.site.schema import HttpSection

MAX_CONNECTIONS = 32
MAX_CONNECTION_S = 5.0
_STALLED_S = 15.0

_log = structlog.get_logger()


def health(service: Service, now_s: float) -> dict[str, Any]:
    """Returns the body of /health. A lost link only degrades it, since a restart would not help."""
    failures = [f"{loop} is not restored" for loop in service.not_restored]
    if now_s - service.last_upkeep_s > _STALLED_S:
        failures.append("the service has stalled")
    if service.shared.database.last_failure:
        failures.append("the store cannot be written")
    offline = [f"no link to {name}" for name, each in service.pollers.items() if each.problem]
    lesser = [*offline, *(["samples are not being recorded"] if service.monitor.problem else [])]
    status = "failing" if failures else "degraded" if lesser else "ok"
    return {"format": 1, "status": status, "problems": [*failures, *lesser]}


@contextmanager
def serve_http(keys: HttpSection, service: Service) -> Iterator[None]:
    listener = _listen(keys, service) if keys.enabled else None
    if listener is None:
        yield
        return
    threading.Thread(target=listener.serve_forever, args=(0.5,), daemon=True).start()
    try:
        yield
    finally:
        listener.shutdown()
        listener.server_close()


def _listen(keys: HttpSection, service: Service) -> "_HttpListener | None":
    try:
        return _HttpListener(keys, service)
    except OSError as error:
        seen = f"port {keys.port} of {keys.host} cannot be opened ({error.strerror})."
        remedy = "Stop what is using it, or change port under [http]."
        if keys.model_fields_set:
            raise Stop(Reason.BAD_USAGE, seen, remedy) from error
        _log.warning(f"No health or metrics: {seen} {remedy}")
        return None


class _HttpListener(ThreadingTCPServer):
    """Serves each connection in a thread, within limits on their number and their age.

    Files and threads are shared with the tests. At the limit the oldest connection is closed,
    so that idle ones cannot keep a health check out either.
    """

    daemon_threads = True
    request_queue_size = 128  # These wait in the kernel, and take no file handle.
    # On Windows it would let two services share a port.
    allow_reuse_address = not hasattr(socket, "SO_EXCLUSIVEADDRUSE")

    def __init__(self, keys: HttpSection, service: Service) -> None:
        self.address_family = socket.AF_INET6 if ":" in keys.host else socket.AF_INET
        super().__init__((keys.host, keys.port), _Handler)
        self._service, self._registry = service, registry_of(service)
        self._clock = asyncio.get_running_loop().time
        self._deadlines_s: dict[socket.socket, float] = {}
        """Of the open connections, oldest first."""
        self._closed_one = threading.Condition()

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._closed_one:
            if len(self._deadlines_s) >= MAX_CONNECTIONS:
                _hang_up(next(iter(self._deadlines_s)))
                self._closed_one.wait_for(lambda: len(self._deadlines_s) < MAX_CONNECTIONS)
            self._deadlines_s[request] = time.monotonic() + MAX_CONNECTION_S
        super().process_request(request, client_address)

    def service_actions(self) -> None:
        """Ends overdue connections. A socket's own timeout starts anew with each byte."""
        with self._closed_one:
            for connection, deadline_s in self._deadlines_s.items():
                if time.monotonic() > deadline_s:
                    _hang_up(connection)

    def close_request(self, request: Any) -> None:
        # Under the lock, or a hang-up could hit the next socket to get this descriptor.
        with self._closed_one:
            super().close_request(request)
            self._deadlines_s.pop(request, None)
            self._closed_one.notify()

    def page(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        if path == "/metrics":
            return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(self._registry)
        if path != "/health":
            return HTTPStatus.NOT_FOUND, "text/plain", b"Try /health or /metrics.\n"
        found = health(self._service, self._clock())
        status = HTTPStatus.SERVICE_UNAVAILABLE if found["status"] == "failing" else HTTPStatus.OK
        return status, "application/json", _json_body(found)


def _json_body(value: object) -> bytes:
    return f"{json.dumps(worded_throughout(value, plainly))}\n".encode()


def _hang_up(connection: socket.socket) -> None:
    """Wakes the connection's thread, which then closes it."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    server: _HttpListener
    timeout = MAX_CONNECTION_S

    def handle(self) -> None:
        with suppress(OSError):  # A client may hang up at any time.
            super().handle()

    def do_GET(self) -> None:
        status, content_type, body = self.server.page(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Logs nothing, since a line for each scrape would flood the log."""
