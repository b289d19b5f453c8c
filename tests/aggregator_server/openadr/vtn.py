"""openleadr's own server on loopback, with TLS and signed messages, in a thread of its own.

It can be made to fail, and to send what openleadr's would not.
"""

import asyncio
import threading
from datetime import UTC, datetime, timedelta

from aiohttp import web
from openleadr import OpenADRServer, objects, utils
from openleadr.messaging import create_message, validate_xml_schema

from aggregator_server.openadr.events import find_all, name_of
from broker.certificates import Certificates
from feedersafe.system.processes import free_port

VEN = "ven-1"
DELTA = {"signal": "LOAD_DISPATCH", "kind": "delta"}


def event(name, start_s, length_s, payloads=(1,), signal="SIMPLE", kind="level", **more):
    """It starts in `start_s`. A LOAD_DISPATCH is in kW."""
    start = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=start_s)
    step = timedelta(seconds=length_s / len(payloads))
    kw = objects.Measurement(
        "powerReal", "RealPower", "W", scale="k", power_attributes=objects.PowerAttributes()
    )
    intervals = [objects.Interval(start + n * step, step, one) for n, one in enumerate(payloads)]
    return objects.Event(
        event_descriptor=objects.EventDescriptor(name, 0, "oadr://test", "far", **more),
        event_signals=[
            objects.EventSignal(
                intervals, signal, kind, "s", measurement=kw if signal == "LOAD_DISPATCH" else None
            )
        ],
        targets=[{"ven_id": VEN}],
    )


class Vtn:
    def __init__(self, folder):
        self.port = free_port()
        #: Each answer's event and opt; and each reported power.
        self.opts, self.reported_kw = [], []
        #: Every message from the VEN, as XML.
        self.received = []
        #: By the kind of message: what to answer the next ones with, in place of the server.
        self.instead = {}
        self.own, self.ven = Certificates(folder / "vtn"), Certificates(folder / "ven")
        # Each side has an authority of its own, which the other trusts.
        for side in (self.own, self.ven):
            side.folder.mkdir()
            side.make_authority()
            side.issue_server(["127.0.0.1"])
        self.server, self._registered = None, False
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    @property
    def settings(self):
        return {
            "vtn_url": f"https://127.0.0.1:{self.port}/OpenADR2/Simple/2.0b",
            "ven_name": "feedersafe",
            "cert": str(self.ven.server_file),
            "key": str(self.ven.server_key),
            "ca_file": str(self.own.ca_file),
            "vtn_fingerprint": utils.certificate_fingerprint(self.own.server_file.read_text()),
        }

    def start(self, *events):
        """Afresh, knowing of no registration."""
        own, self._registered = self.own, False
        self.server = server = OpenADRServer(
            "VTN",
            cert=own.server_file,
            key=own.server_key,
            http_port=self.port,
            http_cert=own.server_file,
            http_key=own.server_key,
            http_ca_file=self.ven.ca_file,
            requested_poll_freq=timedelta(seconds=1),
            ven_lookup=self._look_up,
            show_fingerprint=False,
        )
        server.app.middlewares.append(self._intercept)
        server.add_handler("on_create_party_registration", self._register)
        server.add_handler("on_register_report", self._subscribe)
        self.send(*events)
        asyncio.run_coroutine_threadsafe(server.run(), self._loop).result()

    def stop(self):
        if self.server:
            asyncio.run_coroutine_threadsafe(self.server.stop(), self._loop).result()
        self.server = None

    def send(self, *events):
        """An event that it has sent before is modified."""

        def add():
            for new in events:
                about = new.event_descriptor
                if old := self._remove(about.event_id):
                    about.modification_number = old.event_descriptor.modification_number + 1
                self.server.add_raw_event(VEN, new, self._answered)

        self._call(add)

    def cancel(self, name):
        self._call(lambda: self.server.cancel_event(VEN, name))

    def forget(self, name):
        self._call(lambda: (self._remove(name), self.server.events_updated.update({VEN: True})))

    def signed(self, kind, **values):
        """An answer for `instead`."""
        keys = {"cert": self.own.server_file.read_bytes(), "key": self.own.server_key.read_bytes()}
        return lambda _: web.Response(
            text=create_message(kind, **keys, vtn_id="VTN", ven_id=VEN, **values)
        )

    def messages(self, kind):
        return [message for message in self.received if name_of(message) == kind]

    @web.middleware
    async def _intercept(self, request, handler):
        (message,) = find_all(validate_xml_schema(await request.read()), "oadrSignedObject/*")
        self.received.append(message)
        if answers := self.instead.get(name_of(message)):
            return answers.pop(0)(request)
        return await handler(request)

    def _call(self, work):
        async def run():
            work()

        asyncio.run_coroutine_threadsafe(run(), self._loop).result()

    def _remove(self, name):
        return utils.pop_by(self.server.events.get(VEN, []), "event_descriptor.event_id", name)

    def _answered(self, ven_id, event_id, opt_type):
        self.opts.append((event_id, opt_type))

    def _register(self, _):
        self._registered = True
        return VEN, "registration-1"

    def _look_up(self, ven_id):
        fingerprint = utils.certificate_fingerprint(self.ven.server_file.read_text())
        known = {"ven_id": VEN, "fingerprint": fingerprint, "registration_id": "registration-1"}
        return known if self._registered else None

    def _subscribe(
        self,
        ven_id,
        resource_id,
        measurement,
        unit,
        scale,
        min_sampling_interval,
        max_sampling_interval,
    ):
        assert (resource_id, measurement, unit, scale) == ("fleet", "RealPower", "W", "k")
        return lambda data: self.reported_kw.extend(kw for _, kw in data), min_sampling_interval
