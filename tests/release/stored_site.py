"""The deployment that a release made, brought back to life with new keys and free ports."""

import json
import random
import re
import shutil
import socket
import subprocess
import time
import tomllib
import urllib.request
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

FROZEN = Path(__file__).parent / "frozen"
RELEASES = FIRST, SECOND = "10b6236", "b8f2de8"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_PEM = serialization.Encoding.PEM


class Site:
    def __init__(self, scratch, release):
        self.folder = shutil.copytree(FROZEN / release / "stored", scratch / "stored") / "site"
        self._running = {}
        changes = _new_ports(self.folder) | _new_keys(self.folder / "tls")
        old = re.compile("|".join(map(re.escape, changes)))
        for path in self.folder.rglob("*"):
            if path.is_file():
                path.write_text(old.sub(lambda found: changes[found[0]], path.read_text()))
                path.chmod(0o600)

    @contextmanager
    def running(self, name, *command, **options):
        """Run a program, with its output in `NAME.log`."""
        with (self.folder / f"{name}.log").open("w") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, text=True, **options)
        with process:
            self._running[name] = process
            try:
                yield process
            finally:
                del self._running[name]
                process.terminate()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def state(self, server):
        """What a server's page shows, or nothing while it does not answer."""
        port = tomllib.loads((self.folder / f"{server}.toml").read_text())["web"]["port"]
        try:
            with _DIRECT.open(f"http://127.0.0.1:{port}/state.json", timeout=10) as answer:
                return json.load(answer)
        except OSError:
            return {}

    def wait_until(self, condition, what):
        # The first start on a machine also compiles the kernels.
        deadline = time.monotonic() + 400
        while not condition():
            for name, process in self._running.items():
                assert process.poll() is None, f"{name} ended: {self.log(name)}"
            assert time.monotonic() < deadline, f"waited in vain for {what}"
            time.sleep(0.05)


def _new_ports(folder):
    text = "".join(path.read_text() for path in folder.glob("*.toml"))
    # Below the ports that the system gives to outgoing connections.
    free = filter(_is_free, random.SystemRandom().sample(range(10_000, 32_000), 1000))
    return {
        form.format(old): form.format(new)
        for old, new in zip(re.findall(r"port = (\d+)", text), free, strict=False)
        for form in ("port = {}", '"port": {}', "127.0.0.1:{}")
    }


def _is_free(port):
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def _new_keys(tls):
    """No key is kept, so issue both certificates again. Gives the change to copies of the CA."""
    old = (tls / "ca.pem").read_text()
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("ca", "server")}
    for name, key in keys.items():
        released = x509.load_pem_x509_certificate((tls / f"{name}.pem").read_bytes())
        begins = datetime.now(UTC) - timedelta(days=2)
        ends = begins + (released.not_valid_after_utc - released.not_valid_before_utc)
        fields = released.issuer, released.subject, key.public_key(), released.serial_number
        draft = x509.CertificateBuilder(*fields).not_valid_before(begins).not_valid_after(ends)
        for extension in released.extensions:
            draft = draft.add_extension(extension.value, extension.critical)
        certificate = draft.sign(keys["ca"], hashes.SHA256())
        (tls / f"{name}.pem").write_bytes(certificate.public_bytes(_PEM))
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        (tls / f"{name}.key").write_bytes(key.private_bytes(_PEM, *plain))
    new = (tls / "ca.pem").read_text()
    return {old: new, json.dumps(old): json.dumps(new)}
