"""A stand-in for Schema Registry on loopback: the calls that the serialisers and bottomk make.

It stores schemas without checking them, and can be made to fail in the ways that a real one does.
"""

import json
import ssl
import threading
import uuid
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import parse_qs, unquote, urlsplit

Answer = tuple[int, Any]
HANG, HANG_UP = "hang", "hang up"
_NO_SUCH_PATH = 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
_NO_SUCH_SCHEMA = 404, {"error_code": 40403, "message": "Schema not found"}


class Registry:
    def __init__(self, credentials: str | None = None, tls: ssl.SSLContext | None = None) -> None:
        # While set, every request gets this: a status and a body, HANG or HANG_UP.
        self.fault: Answer | str | None = None
        # Answers that take the place of the usual ones, by path or by "path?subject".
        self.answers: dict[str, Answer] = {}
        # If set, the answer to a request for a Protobuf schema as a descriptor.
        self.descriptor: Answer | None = None
        self.requests = 0
        self.subjects: dict[str, list[int]] = {}
        self.closing = threading.Event()
        self._schemas: list[dict[str, Any]] = []
        self._authorization = credentials and f"Basic {b64encode(credentials.encode()).decode()}"
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()

    def register(self, subject: str, schema: dict[str, Any]) -> int:
        if schema not in self._schemas:
            self._schemas.append(schema)
        schema_id = self._schemas.index(schema) + 1
        if schema_id not in (versions := self.subjects.setdefault(subject, [])):
            versions.append(schema_id)
        return schema_id

    def answer(self, target: str, authorization: str | None, body: Any) -> Answer:
        if self._authorization and authorization != self._authorization:
            return 401, {"error_code": 401, "message": f"Unauthorized: {authorization}"}
        url = urlsplit(target)
        path, subjects = unquote(url.path), parse_qs(url.query).get("subject", [""])
        if answer := self.answers.get(f"{path}?{subjects[0]}") or self.answers.get(path):
            return answer
        serialized = parse_qs(url.query).get("format") == ["serialized"]
        if serialized and self.descriptor:
            return self.descriptor
        ids = range(1, len(self._schemas) + 1)
        match [unquote(step) for step in url.path.split("/")[1:]]:
            case ["schemas", "ids", number] if abs(int(number)) < 2**31:
                found = [each for each in ids if each == int(number)]
            case ["schemas", "guids", guid]:
                found = [each for each in ids if _guid(each) == guid]
            case ["subjects", subject, "versions"] if body:
                schema_id = self.register(subject, body)
                return 200, {"id": schema_id, "guid": _guid(schema_id)}
            case ["subjects", subject] if body:
                schema_id = self._schemas.index(body) + 1
                version = self.subjects[subject].index(schema_id) + 1
                return 200, self._schema(schema_id) | {"subject": subject, "version": version}
            case ["subjects", subject, "versions", version]:
                if subject not in self.subjects:
                    return 404, {"error_code": 40401, "message": "Subject not found"}
                number = len(self.subjects[subject]) if version == "latest" else int(version)
                schema = self._schema(self.subjects[subject][number - 1])
                return 200, schema | {"subject": subject, "version": number}
            case _:
                return _NO_SUCH_PATH
        return (200, self._schema(found[0])) if found else _NO_SUCH_SCHEMA

    def _schema(self, schema_id: int) -> dict[str, Any]:
        schema = self._schemas[schema_id - 1] | {"id": schema_id, "guid": _guid(schema_id)}
        if schema.get("schemaType") == "AVRO":
            del schema["schemaType"]
        return schema


def _guid(schema_id: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, str(schema_id)))


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        registry = self.server.registry
        registry.requests += 1
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "null")
        answer = registry.fault or registry.answer(self.path, self.headers["Authorization"], body)
        if answer == HANG:
            registry.closing.wait()
        elif answer != HANG_UP:
            status, content = answer
            content = content if isinstance(content, bytes) else json.dumps(content).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *_: object) -> None:
        """Quiet."""
