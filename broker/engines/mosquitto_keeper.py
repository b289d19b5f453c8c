"""For Mosquitto, what the gatekeeper does for NATS: follow the files, and bar who floods."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from broker.access import Party
from broker.deployment import Deployment
from broker.engines import mosquitto
from broker.engines.gatekeeper import POLL_S
from broker.engines.warden import Allowances, Warden
from feedersafe.errors import InputError
from feedersafe.system.files import file_stamp

log = logging.getLogger(__name__)


class MosquittoKeeper:
    def __init__(self, deployment: Deployment) -> None:
        settings = deployment.settings
        self.warden = Warden(Allowances(settings.home_bytes_per_s, settings.party_bytes_per_s))
        self._deployment = deployment
        self._stamp = self._now()
        self._parties: dict[str, Party] = {}
        self._urgent = asyncio.Event()
        self.settings_file = self._export()

    def count(self, line: str) -> bool:
        """Whether this line of the log is only of traffic."""
        if (sent := mosquitto.traffic(line)) is None:
            return False
        party = self._parties.get(sent[0].partition("@@")[0])
        if party and self.warden.charge(party, 1, sent[1]):
            self._urgent.set()
        return True

    async def keep(self, reload: Callable[[], object]) -> None:
        """Until cancelled. On a reload Mosquitto drops whoever is no longer in its files."""
        while True:
            self._urgent.clear()
            if (stamp := self._now()) != self._stamp:
                self._stamp = stamp
                try:
                    self._export()
                except InputError as error:
                    log.error("the last good files stay in force", extra={"cause": str(error)})
                else:
                    reload()
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_S):
                    await self._urgent.wait()

    def _export(self) -> Path:
        self._parties = {party.user: party for party in self._deployment.parties()}
        return self._deployment.export_mosquitto(self.warden.barred())

    def _now(self) -> object:
        files = self._deployment.accounts_file, self._deployment.certificates.server_file
        return [*map(file_stamp, files), self.warden.barred()]
