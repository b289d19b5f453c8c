"""The names of the built-in trackers and safety controllers, which settings check early."""

from typing import Literal

TrackerName = Literal["none", "pi", "aggregate", "stack"]
SafetyName = Literal["none", "block", "mode-count", "online"]
#: How the paper's operators pick their safety sets.
SetsName = Literal["effect", "distance"]
