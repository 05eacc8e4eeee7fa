"""A loopback front for the tests' own moto, which disturbs the requests that a test chooses."""

import multiprocessing
import pickle
import ssl
import threading
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing.managers import BaseManager

import cloudpickle

REFUSALS = {"throttle": (503, "SlowDown"), "fail": (500, "InternalError"), "deny": (403, "AccessDenied")}
FAULTS = ("throttle", "fail", "drop", "lose the answer", "cut", "stall", "stall midway")


@dataclass
class Request:
    method: str
    path: str
    headers: dict

    @property
    def is_gdals(self):
        return "GDAL" in self.headers.get("user-agent", "")

    @property
    def is_signed(self):
        return "authorization" in self.headers


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def _send(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() != "connection":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if self.command != "HEAD" else b"")

    def _forward(self, body):
        # moto serves private objects to any key, and to none only if they are public.
        headers = {"Authorization": "AWS4-HMAC-SHA256 Credential=dummy/20260101/us-east-1/s3/aws4_request"}
        headers |= {name.title(): value for name, value in self.headers.items() if name.lower() != "expect"}
        headers.pop("Transfer-Encoding", None)
        with closing(HTTPConnection(self.server.target)) as store:
            store.request(self.command, self.path, body, headers)
            answer = store.getresponse()
            return answer.status, answer.getheaders(), answer.read()

    def _body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def do_GET(self):
        request = Request(self.command, self.path, {name.lower(): value for name, value in self.headers.items()})
        body, fault = self._body(), self.server.fault_for(request)
        if fault in REFUSALS:
            status, code = REFUSALS[fault]
            text = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
            return self._send(status, [("Content-Length", len(text))], text)
        if fault not in ("drop", "stall"):
            status, headers, answer = self._forward(body)
            if fault != "lose the answer":
                self._send(status, headers, answer[: len(answer) // 2] if fault else answer)
        if fault in ("stall", "stall midway"):
            self.rfile.read(1)  # until the client hangs up
        self.close_connection = bool(fault)
        return None

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET


class _Front(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, endpoint, certificates):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target, self._lock = endpoint.removeprefix("http://"), threading.Lock()
        self._choose, self._log = lambda request: None, []
        if certificates:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificates / "tls.crt", certificates / "tls.key")
            self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def port(self):
        return self.server_port

    def disturb(self, pickled):
        self._choose, self._log = pickle.loads(pickled), []

    def log(self):
        return self._log

    def fault_for(self, request):
        with self._lock:
            self._log.append((fault := self._choose(request), request))
        return fault

    def handle_error(self, *_):
        """Clients hang up on a stalled answer, and on a certificate that they do not trust."""


class _Manager(BaseManager):
    pass


_Manager.register("Front", _Front)


class FaultyStore:
    """In a process of its own, since GDAL may hold the GIL while it waits. With `certificates`, it speaks TLS."""

    def __init__(self, endpoint, choose=None, certificates=None):
        self._manager = _Manager(ctx=multiprocessing.get_context("spawn"))
        self._manager.start()
        self._front = self._manager.Front(endpoint, certificates)
        self.url = f"http{'s' if certificates else ''}://127.0.0.1:{self._front.port()}"
        self.disturb(choose)

    def disturb(self, choose):
        """From now on, `choose(request)` gives one of FAULTS, "deny", or None. The records start anew."""
        self._front.disturb(cloudpickle.dumps(choose or (lambda request: None)))

    @property
    def requests(self):
        return [request for _, request in self._front.log()]

    @property
    def faults(self):
        return [(fault, request) for fault, request in self._front.log() if fault]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._manager.shutdown()


def in_turn(faults, applies=lambda request: True):
    """A `choose` that gives these to the next requests that it applies to, and then none."""
    left = list(faults)
    return lambda request: left.pop(0) if left and applies(request) else None
