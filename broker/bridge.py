"""The file with which a home's own Mosquitto bridges one board to its Home Assistant."""

from pathlib import Path
from typing import TYPE_CHECKING

from broker.access import Party, Role, rights
from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted
from feedersafe.server.credentials import Credentials, read_credentials
from feedersafe.system.files import write_atomic

if TYPE_CHECKING:
    from broker.deployment import Deployment

OCCUPANT_FILE = "occupant.toml"
BRIDGE_FILE = "mosquitto-bridge.conf"
MQTT_5_ADVICE = (
    "This broker speaks only MQTT 3.1.1. Keep Home Assistant on the home's own Mosquitto, and give "
    f"that the file {BRIDGE_FILE} from whoever runs the fleet. Set any other client to 3.1.1."
)

_INSTRUCTIONS = """\
# Shows the device {device} in Home Assistant, by way of this home's own Mosquitto.
# This file holds a password, so keep it private.
#
# With Home Assistant's Mosquitto add-on: put this file and ca.pem in /share/mosquitto. In the
# add-on's configuration, set `active: true` under `customize`. Then restart the add-on.
#
# With any other Mosquitto: put this file in its include_dir, often /etc/mosquitto/conf.d. Put
# ca.pem where Mosquitto can read it, and correct bridge_cafile below. Then restart Mosquitto.
"""


def renew_bridge(deployment: "Deployment", device: str, folder: Path) -> Path:
    """Write the file into a home's `folder`, with whichever of its occupant's passwords works."""
    occupant = deployment.party_named(f"occupant@{device}")
    files = (deployment.credentials_file(occupant.user), folder / OCCUPANT_FILE)
    logins = [read_credentials(file) for file in files if file.exists()]
    for login, works in zip(logins, deployment.accepts(logins), strict=True):
        if works and login.party == occupant.user:
            return write_bridge(deployment, occupant.feeder, device, login, folder)
    raise InputError(
        f"neither {files[0]} nor {files[1]} holds the password of {quoted(occupant.user, 80)}; "
        "`feedersafe broker issue` gives it a new one"
    )


def write_bridge(
    deployment: "Deployment", feeder: str, device: str, login: Credentials, folder: Path
) -> Path:
    """The topics are all that the occupant may read and write, so none can be left out."""
    allowed, settings = (
        rights(Party(login.party, Role.OCCUPANT, feeder, device)),
        deployment.settings,
    )
    # NATS itself knows nothing of bridges, but the proxy on the occupants' port does.
    knows_bridges = settings.engine == "mosquitto" or all(n.home_port for n in settings.nodes)
    lines = [
        _INSTRUCTIONS.format(device=device),
        f"connection feedersafe-{device}",
        "address " + " ".join(f"{node.host}:{node.port}" for node in settings.home_addresses),
        # Otherwise it would keep going back to a cluster's first node.
        "round_robin true",
        *(["bridge_cafile /share/mosquitto/ca.pem"] if settings.tls else []),
        "bridge_protocol_version mqttv311",
        f"remote_clientid {login.user}",
        f"remote_username {login.user}",
        f"remote_password {login.password}",
        "cleansession true",
        f"try_private {str(knows_bridges).lower()}",
        "notifications false",
        "bridge_attempt_unsubscribe false",
        *(f"topic {topic} in" for topic in allowed.read),
        *(f"topic {topic} out" for topic in allowed.write),
    ]
    if settings.tls:
        write_atomic(folder / "ca.pem", deployment.certificates.trusted())
    write_atomic(folder / BRIDGE_FILE, "\n".join(lines) + "\n", private=True)
    return folder / BRIDGE_FILE
