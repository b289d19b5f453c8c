"""A home's own Mosquitto on loopback, with the bridge file that the home was given."""

import socket
import subprocess
import time
from contextlib import contextmanager, suppress

from feedersafe.system.processes import free_port


@contextmanager
def home_broker(mosquitto, folder):
    """Gives its port. As the file's instructions say, the path of ca.pem is corrected."""
    bridge, port = (folder / "mosquitto-bridge.conf").read_text(), free_port()
    own = f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\n"
    (folder / "own.conf").write_text(own + bridge.replace("/share/mosquitto/", f"{folder}/"))
    with subprocess.Popen([mosquitto, "-c", folder / "own.conf"]) as process:
        try:
            while process.poll() is None:
                with (
                    suppress(ConnectionRefusedError),
                    socket.create_connection(("127.0.0.1", port)),
                ):
                    break
                time.sleep(0.02)
            yield port
        finally:
            process.kill()
