"""The built-in safety controllers, by name."""

from feedersafe.choices import SafetyName
from feedersafe.errors import InputError
from operator_server.controller import NoSafety, SafetyController
from operator_server.offline.safety_plan import SafetyPlan
from operator_server.sheltering import ShelteringController
from operator_server.territory import Territory

#: The controllers that act on devices chosen in advance.
OFFLINE = ("block", "mode-count")


def make_controller(
    name: SafetyName, territory: Territory, plan: SafetyPlan | None = None
) -> SafetyController:
    """A fresh controller. `block` and `mode-count` act on the devices in `plan`."""
    if name == "none":
        return NoSafety()
    if name == "online":
        return ShelteringController(territory)
    if plan is None:
        raise InputError(f"safety {name!r} needs a plan made in advance; use 'online' without one")
    from operator_server.offline.blocking import BlockingController
    from operator_server.offline.mode_count import ModeCountController

    return (BlockingController if name == "block" else ModeCountController)(territory, plan)
