"""`feedersafe roster`: each home's state, as a running server sees it."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from feedersafe.errors import InputError, RunError

app = typer.Typer()

State = Literal["ok", "offline", "faulty", "opted_out", "excluded", "set_aside"]

_TIMEOUT_S = 30


@app.command()
def roster(
    server: Annotated[
        str,
        typer.Argument(
            help="The settings file of a running operator or aggregator, or its page's address."
        ),
    ],
    search: Annotated[str, typer.Option(help="Only homes whose rows hold all these words.")] = "",
    state: Annotated[State | None, typer.Option(help="Only homes in this state.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, and not a table.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write CSV to this file.")] = None,
) -> None:
    """List each home's class, firmware, last report and state, and the reason for that state."""
    from feedersafe.system.files import csv_text, write_csv
    from feedersafe_cli.tables import aligned

    found = _fetch(_address(server), {"search": search, "state": state or ""})
    columns, rows = found["columns"], found["rows"]
    if out:
        write_csv(out, columns, rows)
        print(f"Wrote {len(rows):,} of {found['homes']:,} homes to {out}")
    elif as_csv:
        print(csv_text(columns, rows), end="")
    else:
        shown = [[_printable(cell) or "-" for cell in row] for row in rows]
        print(aligned(columns, shown, text_columns=len(columns)))
        counts = [f"{count:,} {name}" for name, count in found["counts"].items() if count]
        print(f"\n{len(rows):,} shown, of {found['homes']:,} homes: {', '.join(counts) or 'none'}.")


def _address(server: str) -> str:
    """The URL of a server's page, from that URL or from its settings file."""
    import tomllib

    from pydantic import ValidationError

    from feedersafe.inputs.text import read_text
    from feedersafe.web import WebSettings

    if server.startswith(("http://", "https://")):
        return server
    try:
        table = tomllib.loads(read_text(Path(server)))
        web = WebSettings.model_validate(table.get("web", {}))
    except (tomllib.TOMLDecodeError, ValidationError):
        table = {}
    if "credentials" not in table:
        raise InputError(
            f"{server}: is not a server's settings file; give the operator's or the aggregator's, "
            "or the address of its page, such as http://127.0.0.1:8081/"
        )
    if not (web.enabled and web.port):
        raise InputError(
            f"{server}: gives its page no fixed port; set `port` under [web], or give the address "
            "that the server logged as it started"
        )
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(web.host, web.host)
    return f"http://{f'[{host}]' if ':' in host else host}:{web.port}/"


def _fetch(page: str, query: dict[str, str]) -> dict[str, Any]:
    import json
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.parse import urlencode
    from urllib.request import ProxyHandler, build_opener

    url = f"{page.rstrip('/')}/roster.json?{urlencode(query, errors='replace')}"
    try:
        # The page is on this machine or behind a tunnel, whatever proxy the environment names.
        with build_opener(ProxyHandler({})).open(url, timeout=_TIMEOUT_S) as answer:
            found = json.load(answer)
        return {key: found[key] for key in ("columns", "rows", "counts", "homes")}
    except HTTPError as error:
        said = _printable(error.read(200).decode(errors="replace").strip())
        raise InputError(f"{page} has no roster to give (status {error.code}): {said}") from None
    except OSError as error:
        cause = getattr(error, "reason", error)
        raise RunError(f"{page} does not answer ({cause}); is the server running?") from None
    except (ValueError, LookupError, TypeError, HTTPException):
        raise InputError(f"{page} is not the page of a feedersafe server") from None


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
