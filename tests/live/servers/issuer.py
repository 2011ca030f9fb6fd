"""An OIDC token endpoint on loopback, which signs short-lived tokens for client credentials."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

AUDIENCE = "kafka"


def _text(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class SigningKey:
    def __init__(self, published):
        self.published, self._key = published, rsa.generate_private_key(65537, 2048)
        modulus = _text(self._key.public_key().public_numbers().n.to_bytes(256))
        key = {"kty": "RSA", "kid": "1", "alg": "RS256", "use": "sig", "n": modulus, "e": "AQAB"}
        published.write_text(json.dumps({"keys": [key]}))

    def token(self, claims):
        parts = {"alg": "RS256", "kid": "1"}, claims
        signed = ".".join(_text(json.dumps(part).encode()) for part in parts)
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{_text(signature)}"


class Issuer:
    def __init__(self, key, secrets, seconds):
        """`secrets` has each client's."""
        self.secrets, self.issued, self.expiries, self.forms = secrets, [], [], []
        self.canned = None
        """A status, headers and body to answer with instead."""
        issuer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = dict(
                    parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode())
                )
                login = base64.b64decode(self.headers["Authorization"].split()[1]).decode()
                issuer.forms.append(form)
                answer = issuer.canned or issuer._answer(form, *map(unquote_plus, login.split(":")))
                self.send_response(answer[0])
                for header in answer[1].items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(json.dumps(answer[2]).encode())

            def log_message(self, *_):
                pass

        self._key, self._seconds = key, seconds
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/token"
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def token_of(self, client):
        self._answer({"grant_type": "client_credentials"}, client, self.secrets[client])
        return self.issued[-1]

    def _answer(self, form, client, secret):
        if self.secrets.get(client) != secret or form["grant_type"] != "client_credentials":
            return 401, {}, {"error": "invalid_client", "error_description": f"not {secret}"}
        now = int(time.time())
        claims = {"sub": client, "iat": now, "exp": now + self._seconds + 1}
        claims |= {"jti": str(len(self.issued)), "aud": form.get("audience", AUDIENCE)}
        self.issued.append(self._key.token(claims))
        self.expiries.append(claims["exp"])
        return 200, {}, {"access_token": self.issued[-1], "expires_in": self._seconds}
