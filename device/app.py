"""A thermostat joined to its sensor, its relay and the broker. Its caller supplies the ticks."""

from device import VERSION, const, wire

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from device.mqtt import Client
    from device.rules import Thermostat
    from device.topics import DeviceTopics

_ONLINE = const(b"online")
_OFFLINE = const(b"offline")


class Device:
    """Call `begin_tick` and `finish_tick` in turn, or let a `device.pacing` class do so.

    `sensor` returns millionths of a degree, or None while it is lost. `relay` is called on each
    switch. To delay or lose messages, wrap `publish` and `client.on_message`.
    """

    #: What the servers' rosters show: at most 40 letters of ASCII.
    firmware = str(VERSION)
    # None until a server is known to listen, and True while it has yet to be told the firmware.
    _owes_firmware: "bool | None" = None

    def __init__(
        self,
        topics: "DeviceTopics",
        thermostat: "Thermostat",
        sensor: "Callable[[], int | None]",
        relay: "Callable[[bool], object]",
        client: "Client",
        send_power: bool = False,
        retain_status: bool = True,
    ) -> None:
        self.topics = topics
        self.thermostat = thermostat
        self.sensor = sensor
        self.relay = relay
        self.client = client
        self.send_power = send_power
        self.publish: Callable[[str, bytes], bool] = client.publish
        #: None while the device does not know the fleet's tick, and so is a plain thermostat.
        self.tick: int | None = None
        #: True from `finish_tick` to the next `begin_tick`.
        self.acted = True
        #: Every message that reached `receive`, and every report and power message that left.
        self.received = 0
        self.sent = 0
        self.dropped = {"retained": 0, "malformed": 0, "version": 0, "misplaced": 0, "stale": 0}
        self.on_clock: Callable[[int, int], object] = lambda *_: None
        #: Takes the tick of each message on the lease topic, for a clock with no other source.
        self.on_operator_tick: Callable[[int], object] = bool
        self.retain_status = retain_status
        self._kinds: dict[str, tuple[int, ...]] = {}
        # Who may write a topic is the broker's business; what it may say is decided here.
        self.listen(topics.order, (wire.ORDER,))
        self.listen(topics.lease, (wire.LEASE, wire.ROLL_CALL))
        self.listen(topics.command, (wire.COMMAND, wire.SIT_OUT))
        self.listen(topics.broadcast, (wire.BINS, wire.SIGNED, wire.EVENT, wire.ROLL_CALL))
        client.will = (topics.status, _OFFLINE, retain_status)
        client.on_message = self.receive
        client.on_connect = self.announce

    def listen(self, topic: str, kinds: "tuple[int, ...]") -> None:
        """Subscribe to `topic` from the next connection on, and accept only `kinds` on it."""
        self._kinds[topic] = kinds
        self.client.subscriptions.append(topic)

    def begin_tick(self, tick: "int | None", elapsed_ms: int = wire.TICK_MS) -> int:
        """Read the sensor and report if that is due. Returns the number of messages sent."""
        self.tick = tick
        self.acted = False
        if tick is None:
            self.thermostat.inbox.lease_ms = 0
        self.thermostat.begin(elapsed_ms, self.sensor())
        return self._report()

    def finish_tick(self) -> int:
        """Decide, and move the relay. Returns who switched it, or `wire.NOBODY`."""
        self.acted = True
        cause = self.thermostat.act()
        if cause != wire.NOBODY:
            self.relay(self.thermostat.on)
        return cause

    def announce(self) -> None:
        """Say that the device is back, and in what state."""
        self.client.publish(self.topics.status, _ONLINE, self.retain_status)
        self.thermostat.inbox.report_wanted = True
        self._report()

    def receive(self, topic: str, payload: bytes, retained: bool = False) -> None:
        self.received += 1
        # A retained message was meant for some earlier moment, whatever tick it names.
        fault = "retained" if retained else self._take(topic, payload)
        if fault:
            self.dropped[fault] += 1

    def _take(self, topic: str, payload: bytes) -> "str | None":
        """Use a message, or say why not."""
        try:
            kind, tick, fields = wire.decode(payload)
        except wire.VersionError:
            return "version"
        except wire.WireError:
            return "malformed"
        if kind not in self._kinds.get(topic, ()):
            return "misplaced"
        if kind == wire.CLOCK:
            self.on_clock(tick, fields[0])
            return None
        if topic == self.topics.lease:
            self.on_operator_tick(tick)
        if kind == wire.ROLL_CALL or self._owes_firmware is None:
            self._owes_firmware = True
        now = self.tick
        if now is None:
            return "stale"
        # What arrives after the device has acted must still be good in the next tick.
        if self.acted and kind != wire.LEASE and now - tick >= wire.MAX_AGE_TICKS:
            return "stale"
        return None if self.thermostat.inbox.receive(now, kind, tick, fields) else "stale"

    def _report(self) -> int:
        tick, thermostat = self.tick, self.thermostat
        if tick is None:
            return 0
        beat = (tick + thermostat.heartbeat_offset) % thermostat.heartbeat_ticks == 0
        if beat and self._owes_firmware:
            self._owes_firmware = False
            # It ends on `online`, for a listener that keeps only the last word.
            for word in (b"firmware " + self.firmware.encode(), _ONLINE):
                self.client.publish(self.topics.status, word)
        report = thermostat.report(tick)
        if report is None:
            return 0
        sent = int(self.publish(self.topics.report, report))
        if self.send_power:
            rated_w = thermostat.rated_w if thermostat.on else 0
            if thermostat.voltage_dv or thermostat.power_w:
                power = wire.encode(wire.METERED_POWER, tick, rated_w, thermostat.power_w)
            else:
                power = wire.encode(wire.POWER, tick, rated_w)
            sent += self.publish(self.topics.power, power)
        self.sent += sent
        return sent
