"""The HTTP side of a dashboard. Every route is a GET, and none touches the disk."""

import asyncio
import ipaddress
import logging
import re
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager
from functools import partial
from itertools import accumulate
from pathlib import Path
from string import Template

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from feedersafe.errors import RunError
from feedersafe.system.files import csv_text
from feedersafe.web.dashboard import (
    DECISION_BOUNDS_S,
    FORMAT_VERSION,
    Breakdown,
    Dashboard,
    Gauge,
    to_json,
)
from feedersafe.web.roster import STATES, matching

_SHARED = Path(__file__).parent / "static"
_FRAME = Path(__file__).parent / "frame.html"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".json": "application/json",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_METRICS_TYPE = "text/plain; version=0.0.4"

log = logging.getLogger(__name__)


@asynccontextmanager
async def listen(
    dashboard: Dashboard, host: str, port: int, allowed_hosts: Iterable[str]
) -> AsyncIterator[str]:
    app = _application(dashboard, {name.lower() for name in ("localhost", host, *allowed_hosts)})
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except (OSError, UnicodeError) as error:
            raise RunError(
                f"the {dashboard.party}'s page cannot listen on {host} port {port}: {error}; "
                "change host or port under [web]"
            ) from None
        bound, port = runner.addresses[0][:2]
        address = ipaddress.ip_address(bound)
        if not address.is_loopback:
            log.warning("the page has no login, and is open to the network", extra={"host": host})
        shown = "localhost" if address.is_unspecified else host
        yield f"http://{f'[{shown}]' if ':' in shown else shown}:{port}/"
    finally:
        await runner.cleanup()


def _application(dashboard: Dashboard, names: set[str]) -> web.Application:
    registry = registry_of(dashboard)
    files = _page_files(dashboard.party, dashboard.page) if dashboard.page else {}

    async def state(_: web.Request) -> web.Response:
        return _reply(to_json(dashboard.state()), _TYPES[".json"])

    async def health(_: web.Request) -> web.Response:
        faults = dashboard.faults()
        body = {
            "healthy": not faults,
            "tick": dashboard.tick,
            "problems": faults,
            "role": dashboard.role,
            "warnings": list(dashboard.warnings().values()),
            "alarms": list(dashboard.alarms),
        }
        return _reply(to_json(body), _TYPES[".json"], 503 if faults else 200)

    async def metrics(_: web.Request) -> web.Response:
        return _reply(generate_latest(registry), _METRICS_TYPE)

    async def file(request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        if body := files.get(name) or (name.endswith(".json") and dashboard.documents().get(name)):
            return _reply(body, _TYPES[Path(name).suffix])
        return _reply(b"Not found. Try /, /state.json, /health or /metrics.\n", "text/plain", 404)

    app = web.Application(middlewares=[_host_check(names)], client_max_size=1024)
    app.router.add_get("/state.json", state)
    app.router.add_get("/health", health)
    app.router.add_get("/metrics", metrics)
    app.router.add_get("/roster.{form:json|csv}", partial(_roster, dashboard))
    app.router.add_get("/{name:[^/]*}", file)
    return app


async def _roster(dashboard: Dashboard, request: web.Request) -> web.Response:
    """The homes that match `search` and `state`; as JSON, `limit` of them from `offset` on."""
    roster, query = dashboard.roster, request.query
    if roster is None:
        return _reply(b"This party may not see single homes.\n", "text/plain", 404)
    numbers = query.get("offset", "0"), query.get("limit", str(len(roster)))
    state = query.get("state", "")
    if state not in ("", *STATES) or not all(re.fullmatch("[0-9]{1,9}", n) for n in numbers):
        advice = f"state is one of {', '.join(STATES)}; offset and limit are whole numbers.\n"
        return _reply(advice.encode(), "text/plain", 400)
    offset, limit = map(int, numbers)
    columns, counts, snapshot = roster.columns, roster.counts(), roster.snapshot()

    def answer() -> web.Response:
        homes = snapshot()
        found = matching(homes, query.get("search", ""), state)
        if request.match_info["form"] == "csv":
            return _reply(csv_text(columns, found).encode(), "text/csv")
        body = {
            "format_version": FORMAT_VERSION,
            "homes": len(homes),
            "counts": counts,
            "matching": len(found),
            "columns": columns,
            "rows": found[offset : offset + limit],
        }
        return _reply(to_json(body), _TYPES[".json"])

    # A large fleet's rows must not hold up a tick.
    return await asyncio.to_thread(answer)


def _page_files(party: str, own: Path) -> dict[str, bytes]:
    """By name. The party's `content.html` is set in the frame that all pages share."""
    paths = [path for folder in (_SHARED, own) for path in folder.iterdir()]
    files = {path.name: path.read_bytes() for path in paths if path.suffix in _TYPES}
    if content := files.pop("content.html", None):
        frame = Template(_FRAME.read_text(encoding="utf-8"))
        page = frame.substitute(party=party.capitalize(), content=content.decode())
        files["index.html"] = page.encode()
    return files


def _host_check(names: set[str]) -> Middleware:
    """Refuse other names, or a web site could point its own at us and read the page."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        header = request.headers.get("Host", "").lower()
        name = header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]
        if name in names or _is_address(name):
            return await handler(request)
        return _reply(
            b"Unknown host name. Add it to allowed_hosts under [web].\n", "text/plain", 421
        )

    return check


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _reply(body: bytes, kind: str, status: int = 200) -> web.Response:
    headers = {**_HEADERS, "Content-Type": f"{kind}; charset=utf-8"}
    return web.Response(body=body, status=status, headers=headers)


class _DashboardCollector(Collector):
    """A dashboard's figures for Prometheus."""

    def __init__(self, dashboard: Dashboard) -> None:
        self._dashboard = dashboard

    def collect(self) -> Iterator[Metric]:
        board = self._dashboard
        prefix = f"feedersafe_{board.party}"
        yield GaugeMetricFamily(
            f"{prefix}_healthy", "1 if /health is 200.", int(not board.faults())
        )
        yield GaugeMetricFamily(f"{prefix}_idle_seconds", "Time since the last tick.", board.idle_s)
        yield CounterMetricFamily(f"{prefix}_ticks", "Ticks since the start.", board.ticks)
        events = CounterMetricFamily(f"{prefix}_events", "Events by kind.", labels=["kind"])
        for kind, count in sorted(board.counters.items()):
            events.add_metric([kind], count)
        yield events
        bounds = [*map(str, DECISION_BOUNDS_S), "+Inf"]
        yield HistogramMetricFamily(
            f"{prefix}_decision_seconds",
            "Time taken to decide one tick.",
            buckets=list(zip(bounds, accumulate(board.decisions), strict=True)),
            sum_value=board.deciding_s,
        )
        if board.role is not None:
            leading = int(board.role == "leader")
            yield GaugeMetricFamily(f"{prefix}_leader", "1 while this process decides.", leading)
            yield GaugeMetricFamily(f"{prefix}_standbys", "Others ready to lead.", board.standbys)
        for name, meaning, label, values in (*_breakdowns(board), *board.breakdowns()):
            family = GaugeMetricFamily(f"{prefix}_{name}", meaning, labels=[label])
            for key, value in sorted(values.items()):
                family.add_metric([key], value)
            yield family
        meaning = "How far its clock is ahead of the other parties'."
        for gauge in (
            Gauge("clock_offset_seconds", meaning, board.clock_offset_s),
            *board.gauges(),
        ):
            if gauge.value is not None:
                yield GaugeMetricFamily(f"{prefix}_{gauge.name}", gauge.help, gauge.value)


def _breakdowns(board: Dashboard) -> Iterator[Breakdown]:
    warnings = dict.fromkeys(board.warnings(), 1)
    left_s = {name: end - time.time() for name, end in board.expiries.items()}
    yield Breakdown("warning", "1 while it needs a person.", "kind", warnings)
    yield Breakdown("certificate_left_seconds", "Until it expires.", "certificate", left_s)
    yield Breakdown("data_age_seconds", "Since it was last heard.", "feed", board.ages_s())
    if board.roster is not None:
        yield Breakdown("homes", "Homes in each state.", "state", board.roster.counts())


def registry_of(dashboard: Dashboard) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_DashboardCollector(dashboard))
    ProcessCollector(registry=registry)
    return registry
