"""The parts of Confluent's REST interface that a reader and a serializer use, on loopback."""

import base64
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit
from uuid import NAMESPACE_OID, uuid5


def guid_of(schema_id, context=""):
    return uuid5(NAMESPACE_OID, f"{context}{schema_id}")


class MockRegistry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.address}"
        self.schemas = {}
        self.guids = {}
        self.requests = []
        self.credentials = None
        # HTTP statuses to answer with before answering properly.
        self.failures = []
        # The routes on which Protobuf comes compiled when that is asked for. Confluent 7.0 to 7.3,
        # and those before 7.4.8, 7.5.7, 7.6.4 and 7.7.2, ignore `format` under /subjects.
        self.serializes = ("/schemas/",)
        # The context, such as ":.staging:", of each subject that is not in the default one.
        self.contexts = {}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()

    def add(self, kind, schema, references=None, context=""):
        """Registers a schema, also as version 1 of the subject `s<id>`. Returns the framing."""
        known = self.schemas.setdefault(context, {})
        schema_id = len(known) // 2 + 1
        entry = {
            "id": schema_id,
            "guid": str(guid_of(schema_id, context)),
            "subject": f"{context}s{schema_id}",
            "version": 1,
            "schema": schema,
            "references": [
                {"name": name, "subject": f"s{frame[-1]}", "version": 1}
                for name, frame in (references or {}).items()
            ],
            **({} if kind == "AVRO" else {"schemaType": kind}),
        }
        known[f"/schemas/ids/{schema_id}"] = entry
        self.guids[f"/schemas/guids/{entry['guid']}"] = entry
        known[f"/subjects/{entry['subject']}/versions/1"] = entry
        return b"\0" + schema_id.to_bytes(4)

    def register(self, body):
        """Takes a serializer's schema, under a subject of its own."""
        kind, text = body.get("schemaType", "AVRO"), body["schema"]
        schema = base64.b64decode(text) if kind == "PROTOBUF" else json.loads(text)
        frame = self.add(kind, schema)
        return {**self.schemas[""][f"/schemas/ids/{frame[-1]}"], "schema": text}

    def answer(self, target, authorization):
        url = urlsplit(target)
        path, query = unquote(url.path), parse_qs(url.query)
        self.requests.append(path)
        if self.failures:
            status = self.failures.pop()
            return status, {"error_code": status, "message": "failure"}
        if self.credentials and authorization != f"Basic {_base64(self.credentials.encode())}":
            return 401, {"error_code": 401, "message": "Unauthorized"}
        [subject] = query.get("subject", [""])
        named = re.search(r":\.\w+:", path + subject)
        context = named[0] if named else self.contexts.get(subject, "")
        entry = self.schemas.get(context, {}).get(path.removesuffix("/versions"))
        entry = entry or self.guids.get(path)
        if entry is None:
            code = 40403 if path.startswith("/schemas/ids/") else 404
            return 404, {"error_code": code, "message": "not found"}
        if path.endswith("/versions"):
            return 200, [{"subject": entry["subject"], "version": 1}]
        if isinstance(entry["schema"], bytes):
            serialized = path.startswith(self.serializes) and query.get("format") == ["serialized"]
            text = _base64(entry["schema"]) if serialized else 'syntax = "proto3";'
        else:
            text = json.dumps(entry["schema"])
        return 200, {**entry, "schema": text}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._send(*self.server.answer(self.path, self.headers["Authorization"]))

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._send(200, self.server.register(body))

    def _send(self, status, answer):
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def _base64(data):
    return base64.b64encode(data).decode()
