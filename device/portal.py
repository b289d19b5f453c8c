"""The page at which an occupant enters a new Wi-Fi password, on a network of the board's own."""

import binascii
import os
import socket

import network

from device import const, storage, unload
from device.schema import SettingsError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.uplink import Uplink

_OPEN_MS = const(600_000)
# Time for the phone to fetch the good news.
_FAREWELL_MS = const(30_000)
_POLL_MS = const(50)
_MAX_LINKS = const(3)
_MAX_REQUEST_BYTES = const(2048)
_TRYING = const("<meta http-equiv=refresh content='5;url=/'><p>Trying to join. Please wait.")
_FORM = const(
    "<form method=post action=/><input type=hidden name=token value=%s>"
    '<label>Network<input name=ssid value="%s" maxlength=32 required autocapitalize=none></label>'
    "<label>Password<input name=password type=password minlength=8 maxlength=64></label>"
    "<button>Join</button></form>"
)
_PAGE = const(
    "HTTP/1.0 200 OK\r\nContent-Type: text/html; charset=utf-8\r\nCache-Control: no-store\r\n\r\n"
    "<!doctype html><html lang=en><meta name=viewport content='width=device-width'>"
    "<title>Thermostat</title><style>body{font:18px sans-serif;max-width:22em;margin:auto;"
    "padding:1em}input,button{font:inherit;box-sizing:border-box;width:100%%;padding:.5em;"
    "margin:.3em 0 1em}</style><h1>Thermostat Wi-Fi</h1>%s"
)


class Portal:
    """What is entered is saved only once the board has joined that network."""

    def __init__(self, uplink: "Uplink") -> None:
        self.uplink = uplink
        self.wifi = uplink.wifi or _checked({"ssid": "?"})
        self.ssid = self.wifi["ssid"] if uplink.wifi else ""
        self.news = "It needs a 2.4 GHz network."
        self.joined = False
        # Another site that is open on the phone cannot read this, and so cannot send the form.
        self.token = binascii.hexlify(os.urandom(8)).decode()
        self.entered: dict[str, Any] | None = None

    async def serve(self) -> None:
        radio, server = network.WLAN(network.AP_IF), socket.socket()
        links: list[list[Any]] = []
        try:
            key, name = self.wifi["setup_password"], "thermostat-" + self.uplink.client.name
            radio.active(True)
            radio.config(
                ssid=name[:32], key=key or "", security=network.AUTH_WPA2_PSK if key else 0
            )
            server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            # On this network's address alone, so that the home's network cannot reach the page.
            server.bind(socket.getaddrinfo(radio.ifconfig()[0], self.wifi["setup_port"])[0][-1])
            server.listen(_MAX_LINKS)
            server.setblocking(False)
            clock = self.uplink.clock
            began_ms = clock.ticks_ms()
            while clock.elapsed_ms(began_ms) < (_FAREWELL_MS if self.joined else _OPEN_MS):
                await clock.sleep_ms(_POLL_MS)
                self._poll(server, links)
                if self.entered:
                    await self._try(self.entered)
                    began_ms = clock.ticks_ms() if self.joined else began_ms
        finally:
            for link, _ in links:
                link.close()
            server.close()
            radio.active(False)

    def _poll(self, server: "Any", links: "list[list[Any]]") -> None:
        try:
            links.append([server.accept()[0], b""])
            links[-1][0].setblocking(False)
        except OSError:
            pass  # Nobody has come.
        # Browsers open connections that they never use.
        if len(links) > _MAX_LINKS:
            links.pop(0)[0].close()
        for entry in links[:]:
            try:
                data = entry[0].recv(_MAX_REQUEST_BYTES // 4)
                entry[1] += data
                if data and len(entry[1]) <= _MAX_REQUEST_BYTES:
                    if not (page := self._answer(entry[1])):
                        continue
                    entry[0].write((_PAGE % page).encode())
            except OSError:
                continue  # Nothing to read yet.
            except ValueError:
                pass  # No browser sent this.
            entry[0].close()
            links.remove(entry)

    def _answer(self, request: bytes) -> str:
        """The page's body, or nothing if more of the request is to come."""
        head, whole, body = request.partition(b"\r\n\r\n")
        length = head.lower().partition(b"\ncontent-length:")[2].split(b"\r")[0]
        if not whole or len(body) < int(length.decode() or "0"):
            return ""
        pairs = [field.partition(b"=") for field in body.split(b"&")]
        form = {_unquote(name): _unquote(value) for name, _, value in pairs}
        if form.get("token") == self.token and not self.joined:
            self.ssid = form.get("ssid", "")
            try:
                entered = dict(self.wifi, ssid=self.ssid, password=form.get("password") or None)
                self.entered = _checked(entered)
                return _TRYING
            except SettingsError as error:
                self.news = f"The {error}."
        form_html = "" if self.joined else _FORM % (self.token, _escape(self.ssid))
        return f"<p role=status>{_escape(self.news)}</p>{form_html}"

    async def _try(self, wifi: "dict[str, Any]") -> None:
        self.entered = None
        try:
            self.news = f"Could not join {self.ssid}. Check the name and the password."
            await self.uplink.join(wifi["ssid"], wifi["password"])
            self.uplink.wifi = wifi
            self.news = f"Joined {self.ssid}, but could not save it."
            _save(wifi)
            self.news = f"Joined {self.ssid}, and saved it. You can close this page."
            self.joined = True
        except (OSError, RuntimeError) as error:
            print("network:", error)


def _checked(wifi: "dict[str, Any]") -> "dict[str, Any]":
    from device.settings import check_wifi

    unload()
    return check_wifi(wifi)


def _save(wifi: "dict[str, Any]") -> None:
    from device.settings import check

    unload()
    # With no defaults filled in, since an older version that the board falls back on may lack them.
    given = storage.load("settings.json", lambda given: check(given) and given)
    given["wifi"] = dict(given.get("wifi") or {}, ssid=wifi["ssid"], password=wifi["password"])
    storage.save("settings.json", given)


def _unquote(text: bytes) -> str:
    first, *rest = text.replace(b"+", b" ").split(b"%")
    return (first + b"".join(binascii.unhexlify(part[:2]) + part[2:] for part in rest)).decode()


def _escape(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;").replace('"', "&quot;")
