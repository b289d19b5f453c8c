"""The settings of a broker: `broker.toml` in a deployment's folder."""

import ipaddress
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from feedersafe.inputs.settings import Settings, load_settings
from feedersafe.server.credentials import Address
from feedersafe.web import WebSettings

_HOST_NAME = re.compile(r"(?!-)[A-Za-z0-9-]{1,63}(\.[A-Za-z0-9-]{1,63})*")


def is_ip_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return "%" not in text


def is_loopback(host: str) -> bool:
    return host == "localhost" or (is_ip_address(host) and ipaddress.ip_address(host).is_loopback)


def _host(text: str) -> str:
    if not is_ip_address(text) and not (len(text) <= 253 and _HOST_NAME.fullmatch(text)):
        raise ValueError("should be a host name or an IP address, with no port or mqtt://")
    return text


def _interface(text: str) -> str:
    if text == "localhost":
        return "127.0.0.1"
    if not is_ip_address(text):
        raise ValueError("should be an IP address of this machine, or 0.0.0.0 for all of them")
    return text


Host = Annotated[str, AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65535)]
Engine = Literal["nats", "mosquitto"]


class Node(Settings):
    """Where clients reach one node, and where the other nodes do."""

    host: Host = "localhost"
    port: Port = 8883
    route_port: Port = 6222
    #: Where occupants connect, and may subscribe with wildcards. With none they use `port`.
    home_port: Port | None = None


class BrokerSettings(Settings):
    engine: Engine = "nats"
    listen: Annotated[str, AfterValidator(_interface)] = "127.0.0.1"
    tls: bool = True
    allow_plaintext: bool = False
    max_connections: int = Field(default=50_000, ge=1)
    max_message_bytes: int = Field(default=2_097_152, ge=16_384, le=8_388_608)
    max_store_bytes: int = Field(default=536_870_912, ge=134_217_728)
    #: What a device or an occupant may send, and what any other user may.
    home_bytes_per_s: int = Field(default=20_000, ge=1000)
    party_bytes_per_s: int = Field(default=10_000_000, ge=1000)
    web: WebSettings = Field(default_factory=WebSettings)
    nodes: tuple[Node, ...] = Field(default_factory=lambda: (Node(),))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.tls or self.allow_plaintext or is_loopback(self.listen)):
            raise ValueError(
                f"listening on {self.listen} without TLS would show passwords to the network; "
                "set tls = true, or allow_plaintext = true (--allow-plaintext) if you accept that"
            )
        if not self.nodes:
            raise ValueError("nodes should list at least one host and port")
        if any(node.home_port == node.port for node in self.nodes):
            raise ValueError("home_port should differ from port")
        if len(self.nodes) == 1:
            return self
        if self.engine == "mosquitto":
            raise ValueError('Mosquitto does not cluster; keep one node, or set engine = "nats"')
        if len(self.nodes) == 2:
            raise ValueError("two nodes stop when either does; use one, or three or more")
        ports = [(node.host, port) for node in self.nodes for port in (node.port, node.route_port)]
        ports += [(node.host, node.home_port) for node in self.nodes if node.home_port]
        if len(set(ports)) < len(ports):
            raise ValueError(
                "nodes on one host each need a port, a route_port and a home_port of their own"
            )
        return self

    @property
    def addresses(self) -> list[Address]:
        return [Address(node.host, node.port, self.tls) for node in self.nodes]

    @property
    def home_addresses(self) -> list[Address]:
        return [Address(node.host, node.home_port or node.port, self.tls) for node in self.nodes]


def new_settings(
    hosts: Sequence[str], port: int | None, tls: bool, options: Mapping[str, object]
) -> BrokerSettings:
    """Settings for a node on each of `hosts`. Nodes that share a host take successive ports."""
    first = port if port is not None else 8883 if tls else 1883
    shifts = [hosts[:index].count(host) for index, host in enumerate(hosts)]
    nodes = [
        {"host": host, "port": first + shift, "route_port": Node().route_port + shift}
        for host, shift in zip(hosts, shifts, strict=True)
    ]
    for node, host, shift in zip(nodes, hosts, shifts, strict=True):
        # Mosquitto serves wildcards itself.
        if options.get("engine", "nats") == "nats" and 0 < first < 65535 - 2 * len(hosts):
            node["home_port"] = first + hosts.count(host) + shift
    everywhere = "::" if any(":" in host for host in hosts) else "0.0.0.0"
    listen = options.get("listen") or (hosts[0] if all(map(is_loopback, hosts)) else everywhere)
    values = {**options, "listen": listen, "tls": tls, "nodes": nodes}
    return load_settings(BrokerSettings, None, values)
