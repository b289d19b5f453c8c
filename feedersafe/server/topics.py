"""The topics that only servers use. `device.topics` has the rest."""

from dataclasses import dataclass

from device.topics import ROOT, DeviceTopics


@dataclass(frozen=True)
class Topics:
    """Pass `+` for a name to get a subscription filter."""

    root: str = ROOT

    def device(self, feeder: str, device: str) -> DeviceTopics:
        return DeviceTopics(feeder, device, self.root)

    @property
    def signal(self) -> str:
        """From the grid operator to the aggregator."""
        return f"{self.root}/signal"

    @property
    def schedule(self) -> str:
        """From the grid operator to the aggregator: its awards and peak events."""
        return f"{self.root}/schedule"

    @property
    def offer(self) -> str:
        """From the aggregator to the grid operator."""
        return f"{self.root}/offer"

    @property
    def total(self) -> str:
        """From the metering service to the aggregator."""
        return f"{self.root}/total"

    @property
    def weather(self) -> str:
        """The outdoor temperature on every feeder that has none of its own."""
        return f"{self.root}/weather"

    def feeder_weather(self, feeder: str) -> str:
        """From the utility to the feeder's operator and the aggregator."""
        return f"{self.root}/{feeder}/weather"

    def is_weather(self, topic: str) -> bool:
        return topic.endswith("/weather") and topic.count("/") <= 2

    def measurements(self, feeder: str) -> str:
        """From the utility to the feeder's operator."""
        return f"{self.root}/{feeder}/measurements"

    def summary(self, feeder: str) -> str:
        """From the feeder's operator to the aggregator."""
        return f"{self.root}/{feeder}/summary"

    def dispatch(self, feeder: str, user: str) -> str:
        """From a person at the utility to the feeder's operator. Only `user` can write it."""
        return f"{self.root}/{feeder}/dispatch/{user}"

    def answer(self, feeder: str, user: str) -> str:
        """From the operator back to that person."""
        return f"{self.root}/{feeder}/answer/{user}"

    def intake(self, party: str) -> str:
        """From an intake to the aggregator: a tick's reports of some feeders."""
        return f"{self.root}/intake/{party}"

    def peers(self, party: str) -> str:
        """Heartbeats between the process that leads for a party and those that stand by."""
        return f"{self.root}/peers/{party}"

    def step(self, party: str) -> str:
        """From a simulation in lockstep to one server: the tick, and how much to wait for."""
        return f"{self.root}/lockstep/step/{party}"

    def done(self, party: str) -> str:
        """From one server to a simulation in lockstep: the tick, and how much it sent."""
        return f"{self.root}/lockstep/done/{party}"
