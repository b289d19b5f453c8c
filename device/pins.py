"""Which pins a chip can spare. The board asks at boot, and the host tools before they write it."""

# By chip: the pins that it has free, as spans; those of USB; of the console; and for strapping.
# Not free are the pins of its flash memory, and inputs with no pull-up.
_CHIPS = {
    "": (((0, 5), (12, 23), (25, 27), (32, 33)), (), (1, 3), (0, 2, 5, 12, 15)),
    "S2": (((0, 21), (33, 45)), (19, 20), (43, 44), (0, 45)),
    "S3": (((0, 21), (33, 48)), (19, 20), (43, 44), (0, 3, 45, 46)),
    "C3": (((0, 11), (18, 21)), (18, 19), (20, 21), (2, 8, 9)),
    "C6": (((0, 23),), (12, 13), (16, 17), (4, 5, 8, 9, 15)),
}
# By chip: the word in the description of MicroPython's build for PSRAM, and the pins that it takes.
_PSRAM = {"": ("SPIRAM", (16, 17)), "S3": ("OCT", (33, 34, 35, 36, 37))}


def family(machine: str) -> "str | None":
    """A key of `_CHIPS` for a name such as `esp32c3` or `Board with ESP32-C3FH4`, if it has one."""
    _, esp32, tail = machine.upper().replace("-", "").rpartition("ESP32")
    if tail[:2] in _CHIPS and tail[:3] != "C61":
        return tail[:2] if esp32 else None
    return "" if esp32 and tail[0] not in "CH" and tail[:2] != "P4" else None


def refusal(machine: str, use: str, pin: int) -> str:
    """Why the pin will not do, or nothing. A chip that is not known is taken on trust."""
    chip = family(machine)
    if chip is None:
        return ""
    spans, usb, console, strapping = _CHIPS[chip]
    build, psram = _PSRAM.get(chip, ("", ()))
    if not any(first <= pin <= last for first, last in spans):
        return f"which an esp32{chip.lower()} cannot use for that"
    if pin in usb:
        return "which carries USB"
    if pin in psram and build in machine.upper():
        return "which carries the PSRAM"
    if pin in console:
        return "which carries the boot log and the console"
    # The chip moves and reads these as it starts. A button or an LED adds no pull-up to them.
    if pin not in strapping or use == "led" or use.endswith("button"):
        return ""
    if use.endswith("relay"):
        return "which is a strapping pin, and may close a relay at boot"
    return "which is a strapping pin, where a sensor's pull-up may stop the boot"
