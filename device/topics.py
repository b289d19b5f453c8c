"""The topics that a device uses. `feedersafe.server.topics` adds those that only servers use."""

ROOT = "fs"
MAX_NAME = 48


def is_name(text: object) -> bool:
    """Whether `text` can stand as one level of a topic: 1 to 48 of `A-Z a-z 0-9 _ -`."""
    if not isinstance(text, str) or not 0 < len(text) <= MAX_NAME:
        return False
    return all("a" <= c <= "z" or "A" <= c <= "Z" or "0" <= c <= "9" or c in "_-" for c in text)


class DeviceTopics:
    """One device's topics. Pass `+` for the feeder or the device to get subscription filters."""

    def __init__(self, feeder: str, device: str, root: str = ROOT) -> None:
        base = root + "/" + feeder
        # The device writes these.
        self.report = base + "/report/" + device
        self.power = base + "/power/" + device
        self.status = base + "/status/" + device
        # The operator writes these.
        self.order = base + "/order/" + device
        self.lease = base + "/lease"
        # The aggregator writes these.
        self.command = base + "/command/" + device
        self.broadcast = root + "/broadcast"
        # A simulation writes this.
        self.clock = root + "/clock"
        # Home Assistant: the device writes `home_state` and `discovery`, the occupant writes below
        # `home_set`, and no server reads any of them.
        self.home_state = base + "/home/" + device + "/state"
        self.home_set = base + "/home/" + device + "/set"
        self.discovery = "homeassistant/climate/" + device + "/config"
        self.opt_out_discovery = "homeassistant/switch/" + device + "/config"
        self.range_discovery = "homeassistant/number/" + device + "/config"

    # The rest are made when they are needed, since an emulated fleet never does.

    def update_call(self) -> str:
        """The updater asks every board to answer."""
        return self.status.split("/")[0] + "/update"

    def update(self) -> str:
        """The updater writes this."""
        return self._beside_status("update")

    def version(self) -> str:
        """The device answers the updater here."""
        return self._beside_status("version")

    def _beside_status(self, kind: str) -> str:
        root, feeder, _, device = self.status.split("/")
        return f"{root}/{feeder}/{kind}/{device}"
