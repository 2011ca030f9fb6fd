"""Starting and stopping processes on loopback, and waiting for things to come true."""

import datetime
import ipaddress
import os
import signal
import socket
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
BUILT = Path(os.environ.get("EDGEFARE_TEST_SERVERS") or _CACHE / "edgefare-servers")
PATIENCE_SECONDS = 120
# Below the range from which the kernel numbers outgoing connections, so that the port of a
# stopped server is still free when it starts again.
_ports = iter(range(10_000 + os.getpid() % 20 * 1000, 32_000))
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def built(name):
    path = BUILT / name
    assert path.exists(), f"{path} is missing; `make servers` builds it"
    return path


def free_port():
    while True:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port := next(_ports)))
            except OSError:
                continue
        return port


def wait_for(condition, what, seconds=PATIENCE_SECONDS, pause=0.05):
    """The first true value of `condition`. A refused connection counts as not yet."""
    deadline, last = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if last := condition():
                return last
        except OSError as error:
            last = error
        time.sleep(pause)
    raise AssertionError(f"waited {seconds} s for {what}; last saw {last!r}")


def http_get(url):
    """The status and the text."""
    try:
        with _direct.open(url, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def own_environment(**more):
    """Without anything that could point a child at another broker or cluster."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith(("EDGEFARE_", "KUBE", "HELM_"))
    }
    return kept | {"KUBECONFIG": os.devnull, "no_proxy": "127.0.0.1"} | more


class Process:
    def __init__(self, command, log, **options):
        self.command, self.log = [str(word) for word in command], log
        self._options = {"env": own_environment()} | options
        self.start()

    def start(self):
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **self._options
            )

    def stop(self, how=signal.SIGKILL):
        self.child.send_signal(how)
        return self.child.wait(PATIENCE_SECONDS)

    def output(self):
        return self.log.read_text(errors="replace")

    def wait_for(self, condition, what, seconds=PATIENCE_SECONDS):
        def while_running():
            assert self.child.poll() is None, f"it ended before {what}:\n{self.output()[-3000:]}"
            return condition()

        return wait_for(while_running, what, seconds)


def self_signed(folder, name):
    """The files of a new certificate for 127.0.0.1, and of its key."""
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    files = folder / f"{name}.crt", folder / f"{name}.key"
    files[0].write_bytes(certificate.public_bytes(pem))
    files[1].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    return files
