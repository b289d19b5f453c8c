"""The configuration of one node of the embedded broker, a NATS server that speaks MQTT."""

import json
from pathlib import Path
from typing import Any

from broker.deployment import Deployment
from broker.engines import gatekeeper, nats_store
from broker.engines.tokens import Signer
from feedersafe.inputs.text import read_text

# A whole fleet may connect at once, and each waits its turn for the handshake and the gatekeeper.
LOGIN_TIMEOUT_S = 30
MAX_PENDING_BYTES = 16_777_216
MAX_SUBSCRIPTIONS = 256


def configuration(deployment: Deployment, index: int, brief: gatekeeper.Brief, store: Path) -> str:
    settings = deployment.settings
    keeper = {
        "user": gatekeeper.USER,
        "password": brief.password,
        "allowed_connection_types": ["STANDARD"],
    }
    values: dict[str, Any] = {
        "server_name": f"node-{index + 1}",
        # NATS's own protocol: on loopback, and admitting our own two users alone.
        "listen": f"127.0.0.1:{brief.port}",
        "max_connections": settings.max_connections + 2,
        "max_subscriptions": MAX_SUBSCRIPTIONS,
        "max_payload": settings.max_message_bytes,
        "max_pending": MAX_PENDING_BYTES,
        # MQTT sessions and retained messages are kept in JetStream.
        "jetstream": {"store_dir": str(store), "max_file_store": settings.max_store_bytes},
        "accounts": {
            gatekeeper.ACCOUNT: {
                "jetstream": "enabled",
                "users": [keeper | {"user": nats_store.USER}],
            },
            "SYS": {"users": [keeper]},
        },
        "system_account": "SYS",
        "authorization": {
            "timeout": LOGIN_TIMEOUT_S,
            "auth_callout": {
                "issuer": Signer(bytes.fromhex(brief.seed_hex)).public_key,
                "account": "SYS",
                "auth_users": [gatekeeper.USER, nats_store.USER],
            },
        },
        "mqtt": {"host": settings.listen, "port": settings.nodes[index].port},
    }
    if settings.tls:
        values["mqtt"]["tls"] = _tls(deployment)
    if len(settings.nodes) > 1:
        values["cluster"] = _cluster(deployment, index)
        values["mqtt"]["stream_replicas"] = 3
    return json.dumps(values, indent=2, ensure_ascii=False)


def _tls(deployment: Deployment) -> dict[str, Any]:
    files = deployment.certificates
    return {
        "cert_file": str(files.server_file),
        "key_file": str(files.server_key),
        "timeout": LOGIN_TIMEOUT_S,
    }


def _cluster(deployment: Deployment, index: int) -> dict[str, Any]:
    settings = deployment.settings
    password = read_text(deployment.route_password_file).strip()
    hosts = [f"[{node.host}]" if ":" in node.host else node.host for node in settings.nodes]
    # Requests to log in hold passwords, and are for the node's own gatekeeper.
    kept_here = {"deny": [gatekeeper.REQUESTS]}
    cluster: dict[str, Any] = {
        "name": "feedersafe",
        "host": settings.listen,
        "port": settings.nodes[index].route_port,
        "no_advertise": True,
        "authorization": {"user": "route", "password": password, "timeout": LOGIN_TIMEOUT_S},
        "permissions": {"import": kept_here, "export": kept_here},
        "routes": [
            f"nats-route://route:{password}@{host}:{node.route_port}"
            for other, (host, node) in enumerate(zip(hosts, settings.nodes, strict=True))
            if other != index
        ],
    }
    if settings.tls:
        cluster["tls"] = _tls(deployment) | {"ca_file": str(deployment.certificates.routes_file)}
    return cluster
