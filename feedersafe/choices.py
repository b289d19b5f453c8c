"""The names of the built-in trackers and safety controllers, which settings check early."""

from typing import Literal

TrackerName = Literal["none", "pi", "aggregate", "stack"]
SafetyName = Literal["none", "block", "mode-count", "online"]
#: How the paper's operators pick their safety sets.
SetsName = Literal["effect", "distance"]


def sees_devices(tracker: str) -> bool:
    """Whether a tracker reads single devices' reports, and commands single devices.

    The others hear only the metering service's total, and broadcast. It is `Tracker.sees_devices`,
    for settings that must know before there is a tracker. One of a user's own is taken to see them.
    """
    return tracker not in ("none", "pi", "aggregate")
