"""The model's HTTP address, on the container's loopback. It runs there, and decides nothing.

It prints its port, and then each request as a line of JSON. The next line of its input is the list
of server-sent events to answer with.
"""

import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import SimpleQueue

one_at_a_time = threading.Lock()
answers = SimpleQueue()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if not self.path.partition("?")[0].endswith(("/messages", "/responses")):
            self.send_error(404)
            return
        with one_at_a_time:
            print(json.dumps(request), flush=True)
            events = answers.get()
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        for event in events:
            self.wfile.write(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n".encode())


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(json.dumps({"port": server.server_port}), flush=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for line in sys.stdin:
        answers.put(json.loads(line))
