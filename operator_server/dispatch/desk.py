"""Where an operator takes a dispatcher's commands, and keeps what stands."""

import logging
import time
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from feedersafe.errors import InputError
from feedersafe.inputs.text import nearest, quoted
from feedersafe.server.state_folder import StateFolder
from operator_server.controller import Alarm, SafetyController
from operator_server.dispatch.intervention import Intervention
from operator_server.dispatch.messages import MAX_EXCLUDED, DispatchMessage, Note, Standing

FILE = "standing.json"
_FRESH_S = 60

log = logging.getLogger(__name__)


class Desk:
    def __init__(self, state: StateFolder | None) -> None:
        self.standing = (state.read(FILE, Standing) if state else None) or Standing()
        #: Whether `standing` has changed since it was last saved.
        self.changed = False
        #: By user, the id of the last command, and why it was refused.
        self._last: dict[str, tuple[str, str | None]] = {}
        if state and FILE in state.lost:
            # Someone may have suspended the aggregator, and only a person can know. With its
            # revision of 0, what another process of this operator remembers takes its place.
            note = _note("feedersafe", f"{FILE} was lost, so check who was excluded and resume")
            self.standing, self.changed = Standing(suspension=note), True

    def take(
        self, user: str, command: DispatchMessage, listed: Collection[str]
    ) -> tuple[str | None, dict[str, object] | None]:
        """Why it was refused, and what to record. A repeated message is only answered again."""
        last_id, refusal = self._last.get(user, ("", None))
        if command.id == last_id:
            return refusal, None
        try:
            self.obey(user, command, listed)
            refusal = None
        except InputError as error:
            refusal = str(error)
        self._last[user] = command.id, refusal
        if command.action == "status":
            return refusal, None
        facts = command.model_dump(include={"action", "devices", "reason"})
        facts |= {"by": user, "refusal": refusal}
        log.info("dispatched", extra=facts)
        return refusal, {"event": "dispatch", **facts}

    def obey(self, user: str, command: DispatchMessage, listed: Collection[str]) -> None:
        """Do all of it, or raise `InputError`."""
        note, excluded = _note(user, command.reason), self.standing.excluded
        if command.time and abs(time.time() - command.time.timestamp()) > _FRESH_S:
            raise InputError(f"its time is over {_FRESH_S} s from the operator's clock")
        if (command.action in ("exclude", "include")) != bool(command.devices):
            raise InputError("exclude and include need devices, and the other commands take none")
        match command.action:
            case "suspend" | "resume":
                self._change(suspension=note if command.action == "suspend" else None)
            case "exclude":
                _check_among(command.devices, listed, "on this feeder's list")
                excluded = excluded | dict.fromkeys(command.devices, note)
                if len(excluded) > MAX_EXCLUDED:
                    raise InputError(
                        f"at most {MAX_EXCLUDED:,} homes can be excluded; suspend the aggregator, "
                        "or take them off the list of devices"
                    )
                self._change(excluded=excluded)
            case "include":
                _check_among(command.devices, excluded, "excluded")
                freed = set(command.devices)
                self._change(excluded={d: why for d, why in excluded.items() if d not in freed})

    def adopt(self, other: Standing) -> None:
        """Take what another process of this operator knows, if it is later."""
        if other.revision > self.standing.revision:
            self.standing, self.changed = other, True

    def remember(self, controller: SafetyController) -> None:
        own = getattr(controller, "suspension", None)
        if own is not None and asdict(own) != self.standing.contract:
            # Not dated by the clock, or a process that has missed a person's order could bury it.
            self._change(contract=asdict(own), revision=self.standing.revision + 1)

    def restore(self, controller: Any) -> None:
        if (own := getattr(controller, "suspension", None)) is not None:
            saved = self.standing.contract
            controller.suspension = replace(own, **{k: saved[k] for k in asdict(own) if k in saved})

    def intervention(self, index: Mapping[str, int]) -> Intervention:
        listed = [index[name] for name in self.standing.excluded if name in index]
        return Intervention(self.standing.suspension is not None, np.array(listed, np.int64))

    def alarms(self) -> tuple[Alarm, ...]:
        if (note := self.standing.suspension) is None:
            return ()
        text = f"{note.by} suspended the aggregator at {note.time}"
        return (Alarm("dispatch", "", f"{text}: {note.reason}" if note.reason else f"{text}."),)

    def _change(self, **fields: object) -> None:
        revision = max(self.standing.revision + 1, round(1000 * time.time()))
        self.standing = self.standing.model_copy(update={"revision": revision, **fields})
        self.changed = True


def _note(user: str, reason: str) -> Note:
    return Note(by=user, time=datetime.now(UTC).isoformat(timespec="seconds"), reason=reason)


def _check_among(devices: tuple[str, ...], known: Collection[str], what: str) -> None:
    for name in devices:
        if name not in known:
            meant = nearest(name, known)
            hint = f"; did you mean {quoted(meant)}?" if meant else ""
            raise InputError(f"{quoted(name)} is not {what}{hint}")
