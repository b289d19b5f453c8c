"""Answers the updater, and sees a trial through. `device.installer` does the transfers."""

import json
import os
import sys

from device import VERSION, const, storage, unload
from device.firmware import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from device.firmware import Firmware

#: The first byte of a piece of an update. Any other message asks the board how it stands.
PIECE = 1

# A new version stays once it has run for so long, and is connected and reads its sensor.
_PROOF_TICKS = const(30)
# A transfer is given up after so long a silence.
_SILENCE_TICKS = const(60)
# A restart waits so long for the heating or cooling to end.
_PATIENCE_TICKS = const(900)


class Updates(Part):
    """`state` is idle, receiving, installed, trial, fell back, stored, or refused with a cause."""

    def __init__(
        self, firmware: "Firmware", reset: "Callable[[], object]", key: int, login: "dict[str, Any]"
    ) -> None:
        self.firmware = firmware
        self.reset = reset
        #: The modulus of the RSA key that must have signed an update.
        self.key = key
        #: The folder that this firmware runs from.
        self.slot = str(sys.modules["device"].__path__).split("/")[-2]
        tried = storage.text("tried")
        self.state = "trial" if tried == self.slot else "fell back" if tried else "idle"
        self.note_login(login)
        self._transfer: Any = None
        self._ticks = 0
        self._is_new_login = False
        topics = firmware.device.topics
        self._topics = (topics.update(), topics.update_call())
        firmware.client.subscriptions.extend(self._topics)

    def note_login(self, login: "dict[str, Any]") -> None:
        self.serial, self._waiting = login["serial"], sorted(login["change"])

    def connected(self) -> None:
        self._is_new_login = True

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        if topic not in self._topics:
            return False
        if retained:
            self.firmware.device.dropped["retained"] += 1
        elif not payload or payload[0] != PIECE:
            self._answer()
        elif self.state not in ("installed", "trial"):
            self._take(int.from_bytes(payload[1:5], "little"), payload[5:])
        return True

    def tick(self) -> None:
        thermostat, client = self.firmware.thermostat, self.firmware.client
        ticks = self._ticks = min(self._ticks + 1, _PATIENCE_TICKS)
        if self.state == "receiving" and ticks >= _SILENCE_TICKS:
            self._end("idle")
        elif self.state == "installed":
            may_stop = ticks >= _PATIENCE_TICKS and not thermostat.protection.run_ms()
            if ticks > 1 and (may_stop or not (thermostat.on or thermostat.heater)):
                self.reset()
        elif not client.ready.is_set():
            return
        elif self.state == "trial":
            if ticks >= _PROOF_TICKS and thermostat.temperature_uc is not None:
                # A version that could not take the next update must not stay.
                __import__("device.installer")
                os.rename("tried", "slot")
                self._end("idle")
        elif self._is_new_login and not self._transfer:
            if client.novelties:
                from device import logins

                self.note_login(logins.settle(client, self.on_certificate()))
                unload()
            self._is_new_login = False
            self.state = "idle" if self.state == "stored" else self.state
        elif self.state == "stored" and ticks > 1:
            client.drop("trying the new login")

    def on_certificate(self) -> "Any":
        return getattr(self.firmware.clock, "see_certificate", None)

    def _take(self, offset: int, data: bytes) -> None:
        try:
            if not offset:
                from device.installer import Transfer

                self._transfer, self.state = Transfer(self), "receiving"
            if self._transfer and offset == self._transfer.offset:
                self._ticks = 0
                if outcome := self._transfer.take(data):
                    self._end(outcome)
        except Exception as error:
            self._end("refused: " + (str(error) or repr(error)))

    def _end(self, state: str) -> None:
        print("update:", state)
        self._transfer, self.state = None, state
        self._is_new_login &= state != "stored"
        unload()

    def _answer(self) -> None:
        status = {
            "format_version": 1,
            "version": VERSION,
            "serial": self.serial,
            "waiting": self._waiting,
            "state": self.state,
            "offset": self._transfer.offset if self._transfer else 0,
        }
        self.firmware.client.publish(
            self.firmware.device.topics.version(), json.dumps(status).encode()
        )
