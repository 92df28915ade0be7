"""An OpenID Connect token endpoint on loopback, for one client, with its public key in a file."""

import json
import threading
import time
from base64 import b64encode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

ISSUER, AUDIENCE = "test-issuer", "kafka"


def _encoded(data):
    raw = data if isinstance(data, bytes) else json.dumps(data).encode()
    return urlsafe_b64encode(raw).rstrip(b"=").decode()


class TokenEndpoint(ThreadingHTTPServer):
    def __init__(self, keys_path, client_id, secret):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/token"
        self.client_id, self.audience, self.lifetime_s, self.issued = client_id, AUDIENCE, 600, 0
        self.authorization = f"Basic {b64encode(f'{client_id}:{secret}'.encode()).decode()}"
        self._key = rsa.generate_private_key(65537, 2048)
        modulus = _encoded(self._key.public_key().public_numbers().n.to_bytes(256))
        key = {"kty": "RSA", "kid": "1", "alg": "RS256", "use": "sig", "n": modulus, "e": "AQAB"}
        keys_path.write_text(json.dumps({"keys": [key]}))
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def token(self):
        self.issued += 1
        now = int(time.time())
        claims = {"sub": self.client_id, "iss": ISSUER, "aud": self.audience, "iat": now}
        claims["exp"] = now + self.lifetime_s
        signed = f"{_encoded({'alg': 'RS256', 'kid': '1'})}.{_encoded(claims)}"
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{_encoded(signature)}"


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        is_known = self.headers["Authorization"] == self.server.authorization
        answer = {"access_token": self.server.token()} if is_known else {"error": "invalid_client"}
        body = json.dumps(answer).encode()
        self.send_response(200 if is_known else 401)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
