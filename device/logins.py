"""The ways in which a board may log in: at any of a cluster's nodes, with old or new credentials.

A signed change of hosts, authority or password waits in `login.json`, beside what is in use. The
board tries every mix of the two, and each part replaces the old only once it has worked.
"""

import binascii

from device import const, port, settings, storage
from device.mqtt import Client
from device.schema import SettingsError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_PATH = const("login.json")
_PARTS = const((("host", "port", "fallbacks"), ("ca",), ("password",)))


def client(config: "dict[str, Any]") -> Client:
    """With no broker, or a CA that cannot be loaded, a client that is never run."""
    made, broker = Client("", 0, config["name"]), config["broker"]
    if broker:
        made.keepalive_s = broker["keepalive_s"]
        try:
            route(made, broker, {})
        except (OSError, ValueError, MemoryError) as error:
            print("broker.ca cannot be loaded, so the board stays offline:", error)
    return made


def route(
    client: Client,
    broker: "dict[str, Any]",
    change: "dict[str, Any]",
    on_certificate: "Any" = None,
) -> None:
    """Give `client` every way to log in, the newest first."""
    mixes: list[dict[str, Any]] = [{}]
    for keys in _PARTS:
        if part := {key: change[key] for key in keys if key in change}:
            mixes = [dict(mix, **part) for mix in mixes] + mixes
    routes, contexts = [], {}
    for mix in mixes:
        login = dict(broker, **mix)
        if broker["tls"] and login["ca"] not in contexts:
            contexts[login["ca"]] = _tls_context(login["ca"], on_certificate)
        for host, number in settings.addresses(login):
            routes.append((host, number, login["password"], contexts.get(login["ca"]), tuple(mix)))
    client.take_routes(routes)


def waiting() -> "dict[str, Any]":
    """The `serial` of the last change, and what of that `change` has not yet worked."""
    try:
        return storage.load(_PATH, _check_file)
    except SettingsError:
        return {"format_version": 1, "serial": 0, "change": {}}


def store(client: Client, serial: int, change: "dict[str, Any]", on_certificate: "Any") -> "Any":
    """Add to what is waiting. A change that cannot be used raises ValueError, and is not kept."""
    config = storage.load("settings.json", settings.check)
    change = dict(waiting()["change"], **change)
    settings.check(dict(config, broker=dict(config["broker"], **change)))
    if "ca" in change:
        _tls_context(change["ca"], None)
    return _keep(client, config["broker"], serial, change, on_certificate)


def settle(client: Client, on_certificate: "Any") -> "Any":
    """The client has logged in. Make what it used the board's own."""
    # With no defaults filled in, since firmware that an update falls back to may not know them all.
    config = storage.load("settings.json", lambda given: settings.check(given) and given)
    record = waiting()
    change = record["change"]
    config["broker"].update({key: change.pop(key) for key in client.novelties if key in change})
    # After a power cut here, the same change is merely tried again.
    storage.save("settings.json", config)
    return _keep(client, settings.check(config)["broker"], record["serial"], change, on_certificate)


def _keep(
    client: Client, broker: "Any", serial: int, change: "Any", on_certificate: "Any"
) -> "Any":
    record = {"format_version": 1, "serial": serial, "change": change}
    storage.save(_PATH, record)
    route(client, broker, change, on_certificate)
    return record


def _check_file(given: "Any") -> "dict[str, Any]":
    if not isinstance(given, dict) or given.get("format_version") != 1 or len(given) != 3:
        raise SettingsError("is not a waiting login")
    return given


def _tls_context(ca_pem: str, on_certificate: "Any") -> "Any":
    """A context that trusts only these authorities, and checks the host name."""
    # MicroPython's `ssl` is a wrapper around `tls` that only costs memory.
    ssl: Any = __import__("tls" if port.MICROPYTHON else "ssl")
    context: Any = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # MicroPython's default verifies nothing.
    context.verify_mode = ssl.CERT_REQUIRED
    if on_certificate:
        context.verify_callback = on_certificate
    # Not every MicroPython build reads PEM.
    for block in ca_pem.split(settings.PEM_BEGIN)[1:]:
        der = binascii.a2b_base64(block.split("-----")[0].encode())
        if port.MICROPYTHON:
            context.load_verify_locations(der)
        else:
            context.load_verify_locations(cadata=der)
    return context
