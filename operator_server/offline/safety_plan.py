"""The devices that the paper's operator controls, chosen before the hour begins."""

from dataclasses import dataclass
from typing import Literal

from feedersafe.errors import InputError

Side = Literal["upper", "lower"]


@dataclass(frozen=True)
class Group:
    #: Indices into the feeder's devices. No device is in two groups.
    devices: tuple[int, ...]
    #: The measured point that the group protects.
    point: int
    #: Whether the group's demand must be kept down (`upper`) or up (`lower`).
    side: Side = "upper"
    #: The bound on how many are on. A group that is only blocked has none.
    bound: int | None = None


@dataclass(frozen=True)
class SafetyPlan:
    groups: tuple[Group, ...] = ()
    #: What the user should know, such as a constraint that no group could relieve.
    notes: tuple[str, ...] = ()

    @property
    def devices(self) -> list[int]:
        """Every device under safety control."""
        return [device for group in self.groups for device in group.devices]

    def check(self, devices: int) -> None:
        """Refuse a plan that does not fit a feeder with this many devices."""
        seen: set[int] = set()
        for number, group in enumerate(self.groups, 1):
            place, size = f"safety plan, group {number}", len(group.devices)
            if group.bound is not None and not 0 <= group.bound <= size:
                raise InputError(f"{place}: the bound is {group.bound}; give one from 0 to {size}")
            for device in group.devices:
                if not 0 <= device < devices:
                    raise InputError(
                        f"{place}: there is no device {device}, as the feeder has {devices}; "
                        "make the plan for this feeder"
                    )
                if device in seen:
                    raise InputError(f"{place}: device {device} is listed twice; keep one")
                seen.add(device)
