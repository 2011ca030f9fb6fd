"""Small servers that stand behind the pods and the cloud, and steady requests to a gateway."""

import http.client
import ssl
import struct
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, SETTINGS = 0, 1, 4


class Backend(ThreadingHTTPServer):
    """Answers with its name, and any header X-Note. Over h2c it adds that to its name."""

    request_queue_size = 128

    def __init__(self, name, certificate=None):
        super().__init__(("127.0.0.1", 0), _Answer)
        self.name, self.is_closed = name, False
        self.served = []
        """When each request came, and for which host."""
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def close(self):
        self.is_closed = True
        self.shutdown()
        self.server_close()


class _Answer(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        with suppress(OSError):
            if self.rfile.peek(3).startswith(b"PRI"):
                self._speak_h2c()
            else:
                super().handle()

    def do_GET(self):
        if self.server.is_closed:
            self.close_connection = True
            return
        self.server.served.append((time.time(), self.headers["Host"]))
        body = " ".join([self.server.name, *self.headers.get_all("X-Note", ())]).encode()
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))

    def _speak_h2c(self):
        """Just enough of HTTP/2 to answer requests without a body."""

        def send(kind, flags, stream, payload=b""):
            head = len(payload).to_bytes(3) + struct.pack("!BBI", kind, flags, stream)
            self.wfile.write(head + payload)

        self.rfile.read(len(HTTP2_PREFACE))
        send(SETTINGS, 0, 0)
        while head := self.rfile.read(9):
            kind, flags, stream = struct.unpack("!BBI", head[3:])
            self.rfile.read(int.from_bytes(head[:3]))
            if kind == SETTINGS and not flags:
                send(SETTINGS, 1, 0)  # the acknowledgement
            elif kind == HEADERS:
                send(HEADERS, 4, stream, b"\x88")  # status 200, and the end of the headers
                send(DATA, 1, stream, f"{self.server.name} h2c".encode())

    def log_message(self, *_):
        pass


def get(link, host, path="/"):
    """The answer, or None for a failure."""
    try:
        link.request("GET", path, headers={"Host": host})
        response = link.getresponse()
        body = response.read().decode()
    except (OSError, http.client.HTTPException):
        link.close()
        return None
    return body if response.status == 200 else None


class Load:
    """Requests for each service and access point, at the `rates` of the moment."""

    def __init__(self, edge, places, rate):
        self.rates = dict.fromkeys(places, rate)
        self.answers = {place: [] for place in places}
        """When each request was sent, and who answered."""
        self._closing = threading.Event()
        self._senders = [threading.Thread(target=self._send, args=(edge, p)) for p in places]
        for sender in self._senders:
            sender.start()

    def since(self, place, moment):
        return [who for sent, who in self.answers[place] if sent >= moment]

    def failures(self, moment):
        return [t for own in self.answers.values() for t, who in own if t >= moment and not who]

    def close(self):
        self._closing.set()
        for sender in self._senders:
            sender.join()

    def _send(self, edge, place):
        link = http.client.HTTPConnection("127.0.0.1", edge.ports[place[1]], timeout=10)
        owed, counted_at, pause = 0.0, time.monotonic(), 0.0
        while not self._closing.wait(pause):
            now, rate = time.monotonic(), self.rates[place]
            owed, counted_at = owed + rate * (now - counted_at), now
            if owed >= 1:
                owed -= 1
                self.answers[place].append((now, get(link, f"{place[0]}.test")))
            pause = min(max(1 - owed, 0) / max(rate, 1e-9), 0.5)
        link.close()
