"""Leader election and failover: one of a party's processes leads, and the others stand by.

Only the party's own login may publish its decisions, and a broker keeps one connection for that
login. So two never lead at once, even if one of them is frozen or deaf. A process first listens
under a standby's login, which can write nothing but a heartbeat. It takes the party's login once no
leader has been heard for a while. One that loses that login goes back to listening.
"""

import asyncio
import logging
import random
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from feedersafe.errors import InputError
from feedersafe.server.credentials import Credentials, read_credentials, standby_names
from feedersafe.server.messages import MAX_BYTES, MessageError, PeerMessage
from feedersafe.server.mqtt import KEEPALIVE_S, Connection, Receiver
from feedersafe.server.settings import ServiceSettings
from feedersafe.server.topics import Topics

#: The silence after which a standby takes over: if no leader has been heard, and if one has.
VACANT_TICKS = 2.25
TAKEOVER_TICKS = 5
#: A simulation may pause for as long as it likes, and watches its servers itself.
LOCKSTEP_KEEPALIVE_S = 3600
# However short a test's tick, a busy machine must not pass for a dead leader.
_SHORTEST_TICK_S = 0.45
_LOGIN_S = 15.0
# After a login has failed.
_REST_S = 2.0

log = logging.getLogger(__name__)


def read_login(path: Path) -> Credentials:
    login = read_credentials(path)
    login.tls_context()
    return login


class LeaderElection:
    def __init__(
        self,
        party: str,
        settings: ServiceSettings,
        subscriptions: Sequence[str],
        receive: Receiver,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        #: Called with whether this process led until a moment ago, under its former password.
        self.on_elected: Callable[[bool], object] = lambda _: None
        #: Awaited before taking over from another process.
        self.prepare: Callable[[], Awaitable[object]] = lambda: asyncio.sleep(0)
        #: What goes with each heartbeat, and what takes that of the party's other processes.
        self.share: Callable[[], dict[str, Any]] = dict
        self.adopt: Callable[[dict[str, Any]], object] = lambda _: None
        self.login = read_login(settings.credentials)
        self._party, self._will = party, will
        self._subscriptions, self._receive = subscriptions, receive
        self._alone = settings.clock.source == "lockstep"
        self._tick_s = max(settings.clock.tick_s, _SHORTEST_TICK_S)
        self._topic, self._instance = Topics().peers(party), secrets.token_hex(8)
        self._watch: Connection | None = None
        self._standbys: dict[str, float] = {}
        self._quiet_ticks, self._unsent = 0.0, 0
        self._leader_heard = self._displaced = self._login_changed = False
        self._heartbeats = False
        self.connection = self._leader_connection()

    @property
    def leading(self) -> bool:
        return self.connection.ready.is_set() and not self._displaced

    @property
    def role(self) -> str:
        """`leader`, `standby`, or `waiting` while it is neither."""
        if self.leading:
            return "leader"
        return "standby" if self._watching and self._leader_heard else "waiting"

    @property
    def problems(self) -> list[str]:
        if self.role != "waiting":
            return []
        return ["listening for a leader" if self._watching else "not connected to the broker"]

    @property
    def standbys(self) -> int:
        """How many other processes are ready to take over."""
        since = time.monotonic() - TAKEOVER_TICKS * self._tick_s
        self._standbys = {name: at for name, at in self._standbys.items() if at > since}
        return len(self._standbys)

    @property
    def unsent(self) -> int:
        return self._unsent + self.connection.unsent

    @property
    def _watching(self) -> bool:
        return self._watch is not None and self._watch.ready.is_set()

    async def try_login(self, login: Credentials) -> None:
        """Raise `InputError` rather than give up a login that works for one that does not."""
        if login != self.login and (self._watching or (self.leading and self._heartbeats)):
            trial = Connection(replace(login, user=standby_names(login.user)[0]))
            async with trial.kept():
                if not await _logged_in(trial):
                    raise InputError(f"the new credentials do not work: {trial.failure}")

    def change_login(self, login: Credentials) -> None:
        """Log in again if the credentials are new, so that the old ones may be retired."""
        self._login_changed |= login != self.login
        self.login = login

    def tell_standbys(self) -> None:
        if self.leading and self._heartbeats:
            self._beat(self.connection, "leader")

    def say_goodbye(self) -> None:
        """Let a standby take over at once."""
        if self.leading and self._heartbeats:
            self._beat(self.connection, "leaving")

    async def keep(self) -> None:
        """Until cancelled."""
        if self._alone:
            async with self.connection.kept():
                await asyncio.Event().wait()
        while True:
            if (vacant := await self._stand_by()) is not None:
                self._heartbeats, seamless = vacant, False
                while await self._lead(seamless):
                    seamless = True

    async def _stand_by(self) -> bool | None:
        """Listen until it is time to take over (True), or the broker admits no standby (False)."""
        # The first name is for trials. Two standbys that draw the same name draw again.
        login = replace(self.login, user=random.choice(standby_names(self.login.user)[1:]))
        watch = self._watch = Connection(login, [*self._subscriptions, self._topic], self._hear)
        self._quiet_ticks, self._login_changed = 0.0, False
        try:
            async with watch.kept():
                if not await _logged_in(watch):
                    return False if watch.refused else None
                return await self._until_vacant(watch)
        finally:
            self._watch = None

    async def _until_vacant(self, watch: Connection) -> bool | None:
        prepared, turn = False, 0
        while watch.ready.is_set() and watch.connections == 1 and not self._login_changed:
            if self._quiet_ticks < (TAKEOVER_TICKS if self._leader_heard else VACANT_TICKS):
                prepared = False
            elif prepared or not self._leader_heard:
                return True
            else:
                await self.prepare()
                prepared = True
                continue
            if turn % 8 == 0:
                self._beat(watch, "standby")
            turn += 1
            # Counted in turns, so that a stall of this process is not taken for the leader's.
            await asyncio.sleep(self._tick_s / 8 * random.uniform(1, 1.1))
            self._quiet_ticks += 1 / 8
        return None

    async def _lead(self, seamless: bool) -> bool:
        """Lead until the connection is lost, or, with True, until the login has changed."""
        self._unsent += self.connection.unsent
        leader = self.connection = self._leader_connection(seamless)
        self._displaced = self._login_changed = False
        lost = asyncio.Event()
        leader.on_loss = lost.set
        async with leader.kept():
            if await _logged_in(leader):
                self._leader_heard = False
                log.info("leading", extra={"standbys_admitted": self._heartbeats})
                while not (lost.is_set() or self._displaced or self._login_changed):
                    self.tell_standbys()
                    with suppress(TimeoutError):
                        async with asyncio.timeout(self._tick_s):
                            await lost.wait()
            still_leading = self.leading and not lost.is_set()
            self._displaced = True
        if not still_leading:
            await asyncio.sleep(
                random.random() * self._tick_s / 2 if leader.connections else _REST_S
            )
        return still_leading

    def _leader_connection(self, seamless: bool = False) -> Connection:
        leader = Connection(
            self.login,
            [*self._subscriptions, self._topic] if self._heartbeats else self._subscriptions,
            self._hear,
            client_id=self._party,
            will=self._will,
            keepalive_s=LOCKSTEP_KEEPALIVE_S if self._alone else KEEPALIVE_S,
        )
        leader.on_connect = lambda: self.on_elected(seamless)
        return leader

    def _beat(self, connection: Connection, role: Any) -> None:
        beat = PeerMessage(instance=self._instance, role=role, shared=self.share())
        connection.publish(self._topic, beat.encode())

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic != self._topic:
            self._receive(topic, payload, retained)
        elif not retained:
            try:
                self._hear_peer(PeerMessage.decode(payload, MAX_BYTES))
            except MessageError as error:
                log.warning("dropped a heartbeat", extra={"cause": str(error)})

    def _hear_peer(self, peer: PeerMessage) -> None:
        if peer.instance == self._instance:
            return
        if peer.role == "standby":
            self._standbys[peer.instance] = time.monotonic()
        elif self.leading:
            # Mosquitto knows a party by two names while its password is being replaced.
            self._displaced = peer.role == "leader" and peer.instance < self._instance
        else:
            if not self._leader_heard:
                log.info("standing by")
            self._standbys.pop(peer.instance, None)
            self._leader_heard = True
            self._quiet_ticks = TAKEOVER_TICKS if peer.role == "leaving" else 0.0
        self.adopt(peer.shared)


async def _logged_in(connection: Connection) -> bool:
    deadline = time.monotonic() + _LOGIN_S
    while not (connection.connections or connection.refused) and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
    return connection.connections > 0
