"""A utility sends its measurements and the weather, with nothing but paho-mqtt.

    python publish_measurements.py deployment/credentials/utility@main.toml readings.csv

Every 2 s it sends what `readings.csv` holds. Replace `read` with a call to your SCADA system.
"""

import csv
import json
import sys
import time
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt


def read(path):
    """From rows of `quantity,point,value` to `{"voltage_pu": {"meter_8_6_5": 0.97}, ...}`."""
    readings = {}
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            readings.setdefault(row["quantity"], {})[row["point"]] = json.loads(row["value"])
    return readings


credentials = Path(sys.argv[1])
login = tomllib.loads(credentials.read_text())
url = urlsplit(login["url"])
feeder = login["user"].split("@")[1]

# The broker wants the client id to be the user's name.
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id=login["user"])
client.username_pw_set(login["user"], login["password"])
if url.scheme == "mqtts":
    client.tls_set(str(credentials.parent / login["ca_file"]) if "ca_file" in login else None)
client.on_connect = lambda _client, _data, _flags, code, _more: print("broker:", code)
client.connect(url.hostname, url.port)
client.loop_start()

while True:
    time.sleep(2 - time.time() % 2)  # Ticks start at even seconds.
    readings = read(Path(sys.argv[2]))
    if weather := readings.pop("weather", None):
        client.publish(f"fs/{feeder}/weather", json.dumps({"version": 1, **weather}))
    # Give the time of the readings, if you have it: old ones must not pass for new.
    message = {"version": 1, "time": time.time(), **readings}
    client.publish(f"fs/{feeder}/measurements", json.dumps(message))
