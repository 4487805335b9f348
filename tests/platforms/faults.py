"""A proxy on loopback in front of the S3 server, which provokes the faults that a real store has only by chance."""

import http.client
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"


class _Forward(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _body(self):
        """As it was sent, in chunks or not."""
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        size = None
        while size != 0:
            line = self.rfile.readline()
            if not line:
                raise ConnectionResetError
            size = int(line, 16)
            body += line + self.rfile.read(size + len(b"\r\n"))
        return body

    def do_GET(self):
        body = self._body()
        if not self.server.lets_through(self.command, self.path):
            status, headers, content = 503, [("Content-Length", str(len(SLOW_DOWN)))], SLOW_DOWN
        else:
            # The Host header is passed on as it is, so the signature holds.
            with closing(http.client.HTTPConnection(self.server.store, timeout=120)) as store:
                store.request(self.command, self.path, body, dict(self.headers))
                reply = store.getresponse()
                status, content = reply.status, reply.read()
                headers = [pair for pair in reply.getheaders() if pair[0] != "Transfer-Encoding"]
                if reply.getheader("Content-Length") is None:
                    headers.append(("Content-Length", str(len(content))))
        with suppress(ConnectionError):
            self.send_response_only(status)
            for name, value in headers:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else content)

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET

    def handle(self):
        with suppress(ConnectionError):  # the client has been killed
            super().handle()


@contextmanager
def proxy_to(server, lets_through):
    """Gives the proxy's endpoint. A request gets 503 unless `lets_through(method, path)`."""
    ThreadingHTTPServer.request_queue_size = 128
    with ThreadingHTTPServer(("127.0.0.1", 0), _Forward) as proxy:
        proxy.store = server.endpoint.removeprefix("http://")
        proxy.lets_through = lets_through
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}"
        finally:
            proxy.shutdown()
