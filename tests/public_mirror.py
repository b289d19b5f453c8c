"""A loopback server that stands in for GitHub."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from feedersafe.system import public_data


def published(data):
    """The real files, by their path on the server."""
    return {
        public_data.FEEDER.url(""): (data / "feeders/gridlabd/R1-12.47-1.glm").read_bytes(),
        public_data.SIGNAL.url(""): (data / "signals/param_day_15.mat").read_bytes(),
    }


@contextmanager
def serving(files, monkeypatch):
    """Point `data fetch` at a server of these files. Yields the paths that it is asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setenv("FEEDERSAFE_MIRROR", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield asked
        finally:
            server.shutdown()
