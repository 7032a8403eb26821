"""Serves the repositories in a folder with `git http-backend`, behind basic authentication.

It needs only the standard library, so that it also runs in a container:
`python git_server.py FOLDER ADDRESS PORT`.
"""

import os
import subprocess
import sys
from base64 import b64encode
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

PASSWORD = "open-sesame"
WRITER, READER = "writer", "reader"


def authorization(user):
    return "Basic " + b64encode(f"{user}:{PASSWORD}".encode()).decode()


class GitServer(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, folder, address, port):
        super().__init__((address, int(port)), _Handler)
        self.folder = str(folder)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self._body()
        given = self.headers.get_all("Authorization", [])
        if given not in ([authorization(WRITER)], [authorization(READER)]):
            self._answer(401, {"WWW-Authenticate": 'Basic realm="git"'})
        elif given == [authorization(READER)] and "git-receive-pack" in self.path:
            self._answer(403, {})
        else:
            self._run_backend(body)

    def do_POST(self):
        self.do_GET()

    def _body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        chunks = []
        while size := int(self.rfile.readline(), 16):
            chunks.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(chunks)

    def _run_backend(self, body):
        path, _, query = self.path.partition("?")
        variables = {
            "PATH": os.environ["PATH"],
            "GIT_PROJECT_ROOT": self.server.folder,
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": self.headers["Git-Protocol"] or "",
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "REQUEST_METHOD": self.command,
            "REMOTE_USER": WRITER,
            "CONTENT_TYPE": self.headers["Content-Type"] or "",
            "CONTENT_LENGTH": str(len(body)),
            "HTTP_CONTENT_ENCODING": self.headers["Content-Encoding"] or "",
        }
        done = subprocess.run(
            ("git", "http-backend"), input=body, env=variables, capture_output=True
        )
        head, _, content = done.stdout.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        self._answer(int(headers.pop("Status", "200")[:3]), headers, content)

    def _answer(self, status, headers, content=b""):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *words):
        pass


if __name__ == "__main__":
    with GitServer(*sys.argv[1:]) as server:
        print("listening", flush=True)
        server.serve_forever()
