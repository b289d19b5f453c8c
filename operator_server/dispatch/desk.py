"""Where an operator takes a dispatcher's commands, and keeps what stands."""

import logging
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from pydantic import ValidationError

from feedersafe.errors import InputError
from feedersafe.inputs.text import nearest, quoted
from feedersafe.server.clock_watch import in_words
from feedersafe.server.state_folder import StateFolder
from operator_server.controller import Alarm, Resumable, SafetyController, Snapshot
from operator_server.dispatch.intervention import Intervention
from operator_server.dispatch.messages import (
    INFERRED,
    MAX_EXCLUDED,
    Action,
    DispatchMessage,
    Note,
    Standing,
)

FILE = "standing.json"
_FRESH_S = 60

#: A line of the dispatchers' log.
Record = dict[str, Any]

log = logging.getLogger(__name__)


class Desk:
    """What stands is all that `standing.json`, its copy and the dispatchers' log tell."""

    def __init__(self, state: StateFolder | None, records: Iterable[Record] = ()) -> None:
        copies = list(state.read_copies(FILE, Standing)) if state else []
        self.standing = Standing()
        for saved in copies:
            self.standing = self.standing.merged(saved)
        ordered = False
        for record in records:
            ordered |= not record.get("refusal")
            self._replay(record)
        if state and not copies and (ordered or FILE in state.lost):
            # The log too may lack an order, and only a person can know.
            note = _inferred(f"{FILE} was lost, so check who is excluded and resume")
            self.standing.suspension = self.standing.suspension or note
        #: Whether `standing` has changed since it was last saved.
        self.changed = any(self.standing != saved for saved in copies or [Standing()])
        #: By user, the id of the last command, and why it was refused.
        self._last: dict[str, tuple[str, str | None]] = {}

    def take(
        self, user: str, command: DispatchMessage, listed: Collection[str]
    ) -> tuple[str | None, Record | None]:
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
        revision = {} if refusal else {"revision": self.standing.revision}
        return refusal, {"event": "dispatch", **facts, **revision}

    def obey(self, user: str, command: DispatchMessage, listed: Collection[str]) -> None:
        """Do all of it, or raise `InputError`."""
        excluded = self.standing.excluded
        if command.time and abs(offset_s := command.time.timestamp() - time.time()) > _FRESH_S:
            raise InputError(
                f"the command's time is {in_words(offset_s)} the operator's clock, which is over "
                f"{_FRESH_S} s; check both clocks"
            )
        if (command.action in ("exclude", "include")) != bool(command.devices):
            raise InputError("exclude and include need devices, and the other commands take none")
        if command.action == "status":
            return
        if command.action == "include":
            _check_among(command.devices, excluded, "excluded")
        if command.action == "exclude":
            _check_among(command.devices, listed, "on this feeder's list")
            if len({*excluded, *command.devices}) > MAX_EXCLUDED:
                raise InputError(
                    f"at most {MAX_EXCLUDED:,} homes can be excluded; suspend the aggregator, "
                    "or revoke their logins"
                )
        if command.action == "resume":
            self.standing = _without_inferred_suspension(self.standing)
        revision = max(self.standing.revision + 1, round(1000 * time.time()))
        note = Note(by=user, time=_now(), reason=command.reason, revision=revision)
        self._become(self.standing.after(command.action, command.devices, note))

    def adopt(self, other: Standing) -> list[Record]:
        """Merge what another process of this operator knows. Returns the orders that are news."""
        before = own = self.standing
        # A process that still has its record settles the doubt of one that has lost its own.
        if _has_record(other):
            own = _without_inferred_suspension(own)
        elif _has_record(own):
            other = _without_inferred_suspension(other)
        self._become(own.merged(other))
        return [] if self.standing == before else _orders_between(before, self.standing)

    def believe(self, devices: Iterable[str]) -> None:
        """These say that they are excluded. An `include` ends that; a gap in the record may not."""
        known = self.standing
        news = [name for name in devices if not (name in known.excluded or name in known.included)]
        if news := news[: max(MAX_EXCLUDED - len(known.excluded), 0)]:
            log.warning("excluded by an order that this process missed", extra={"devices": news})
            note = _inferred("its thermostat reports an exclusion that this process had missed")
            self._become(known.after("exclude", news, note))

    def remember(self, controller: SafetyController) -> None:
        own = controller.snapshot().suspension if isinstance(controller, Resumable) else None
        if own is not None and asdict(own) != self.standing.contract:
            fields = {
                "contract": asdict(own),
                "contract_changes": self.standing.contract_changes + 1,
            }
            self._become(self.standing.model_copy(update=fields))

    def restore(self, controller: SafetyController) -> None:
        if isinstance(controller, Resumable) and (own := controller.snapshot().suspension):
            saved = self.standing.contract
            known: dict[str, Any] = {name: saved[name] for name in asdict(own) if name in saved}
            controller.restore(Snapshot(suspension=replace(own, **known)))

    def intervention(
        self, index: Mapping[str, int], unlisted: Collection[str] = ()
    ) -> Intervention:
        """`unlisted` are devices off the list that report no exclusion."""
        excluded = self.standing.excluded
        listed = np.array([index[name] for name in excluded if name in index], np.int64)
        astray = any(name in excluded for name in unlisted)
        return Intervention(self.standing.suspension is not None, listed, astray)

    def alarms(self) -> tuple[Alarm, ...]:
        if (note := self.standing.suspension) is None:
            return ()
        text = f"{note.by} suspended the aggregator at {note.time}"
        return (Alarm("dispatch", "", f"{text}: {note.reason}" if note.reason else f"{text}."),)

    def _become(self, standing: Standing) -> None:
        self.changed |= standing != self.standing
        self.standing = standing

    def _replay(self, record: Record) -> None:
        """A refused command has no revision, and nor has a line that an earlier release wrote."""
        if "revision" not in record:
            return
        try:
            note = Note.model_validate(record | {"time": _time_of(record["revision"])})
            order = DispatchMessage(
                id="replay", action=record["action"], devices=tuple(record["devices"])
            )
        except (ValidationError, KeyError, TypeError, ValueError, OverflowError):
            log.warning("a line of the dispatchers' log cannot be read")
        else:
            self.standing = self.standing.after(order.action, order.devices, note)


def _orders_between(before: Standing, now: Standing) -> list[Record]:
    """The people's orders that lead from one to the other, in their order."""
    devices: dict[tuple[int, Action, str, str], list[str]] = defaultdict(list)
    for name, note in now.excluded.items():
        if note != before.excluded.get(name):
            devices[note.revision, "exclude", note.by, note.reason].append(name)
    for name, revision in now.included.items():
        if revision != before.included.get(name):
            devices[revision, "include", "", ""].append(name)
    if (held := now.suspension) and held != before.suspension:
        devices[held.revision, "suspend", held.by, held.reason] = []
    if now.resumed != before.resumed:
        devices[now.resumed, "resume", "", ""] = []
    return [
        {"event": "adopted", "action": action, "devices": names}
        | {"reason": reason, "by": by, "revision": revision}
        for (revision, action, by, reason), names in sorted(devices.items())
        if revision != INFERRED
    ]


def _has_record(standing: Standing) -> bool:
    in_doubt = standing != _without_inferred_suspension(standing)
    return not in_doubt and bool(standing.revision or standing.contract)


def _without_inferred_suspension(standing: Standing) -> Standing:
    if standing.suspension and standing.suspension.revision == INFERRED:
        return standing.model_copy(update={"suspension": None})
    return standing


def _inferred(reason: str) -> Note:
    return Note(by="feedersafe", time=_now(), reason=reason, revision=INFERRED)


def _now() -> str:
    return _time_of(1000 * time.time())


def _time_of(unix_ms: float) -> str:
    return datetime.fromtimestamp(unix_ms / 1000, UTC).isoformat(timespec="seconds")


def _check_among(devices: tuple[str, ...], known: Collection[str], what: str) -> None:
    for name in devices:
        if name not in known:
            meant = nearest(name, known)
            hint = f"; did you mean {quoted(meant)}?" if meant else ""
            raise InputError(f"{quoted(name)} is not {what}{hint}")
