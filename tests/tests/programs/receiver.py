"""A webhook's receiver: `receiver.py PORT [CERTIFICATE KEY]`. It adds each request to `PORT.json`, as one line."""

import json
import ssl
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        with open(f"{sys.argv[1]}.json", "a", encoding="utf-8") as file:
            print(json.dumps({"path": self.path, "headers": dict(self.headers), "body": body}), file=file)
        self.send_response(204)
        self.end_headers()


server = HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler)
if len(sys.argv) > 2:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(sys.argv[2], sys.argv[3])
    server.socket = context.wrap_socket(server.socket, server_side=True)
server.serve_forever()
