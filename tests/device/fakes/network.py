"""Stands in for the ESP32's `network`."""

STA_IF, AP_IF, AUTH_WPA2_PSK = 0, 1, 3


class WLAN:
    PM_NONE = 0
    #: Whether the access point is up. Once lost, it is joined only by a new `connect`.
    in_reach = True
    joined = False
    attempts = 0
    #: The name and password that the access point wants, or None for any.
    network = None
    #: How many more times the driver finds no memory to start.
    failures = 0

    def __init__(self, interface):
        if WLAN.failures:
            WLAN.failures -= 1
            raise OSError("WiFi Out of Memory")
        self._interface, self._active = interface, False

    def active(self, on):
        self._active = on
        if self._interface == STA_IF:
            WLAN.joined = False
        elif not on:
            print("access point closed")

    def config(self, **options):
        if not self._active:
            raise OSError("Wifi Not Started")
        if self._interface == AP_IF:
            print("access point", options["ssid"], options["key"], options["security"])

    def ifconfig(self):
        return ("127.0.0.1",) * 4

    def connect(self, ssid, password):
        WLAN.attempts += 1
        WLAN.joined = WLAN.in_reach and self._active and WLAN.network in (None, (ssid, password))

    def isconnected(self):
        WLAN.joined = WLAN.joined and WLAN.in_reach
        return WLAN.joined

    def status(self):
        return 1010 if WLAN.joined else 201
