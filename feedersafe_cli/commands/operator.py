"""`feedersafe operator`, and `feedersafe dispatch`: a person's commands to a running one."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedersafe.server.launch import ignore_hangups

if TYPE_CHECKING:
    from operator_server.dispatch.messages import Action, AnswerMessage, Note

app = typer.Typer()
dispatch = typer.Typer(
    name="dispatch",
    help="Suspend or resume the aggregator on a feeder, or exclude a home.",
    no_args_is_help=True,
)
app.add_typer(dispatch)

Login = Annotated[
    Path, typer.Argument(help="Your credential file, from `feedersafe broker add-dispatcher`.")
]
Devices = Annotated[list[str], typer.Argument(help="The devices' names.")]
Reason = Annotated[str, typer.Option(help="Why, for the operator's log and page.")]


@app.command()
def operator(
    settings: Annotated[Path, typer.Argument(help="A TOML file.")],
    state: Annotated[Path | None, typer.Option(help="The folder for its models and logs.")] = None,
) -> None:
    """Run one feeder's operator alone, on the wall clock, until SIGTERM."""
    ignore_hangups()
    from operator_server.service import serve_operator

    serve_operator(settings, state=state)


@dispatch.command()
def suspend(credentials: Login, reason: Reason = "") -> None:
    """Withdraw the aggregator's lease until someone resumes it."""
    _send(credentials, "suspend", (), reason)


@dispatch.command()
def resume(credentials: Login, reason: Reason = "") -> None:
    """End a person's suspension.

    One for breaking the contract runs its course.
    """
    _send(credentials, "resume", (), reason)


@dispatch.command()
def exclude(credentials: Login, devices: Devices, reason: Reason = "") -> None:
    """Leave these homes to their thermostats alone, in peak events too.

    It waits for each thermostat to confirm, and ends with status 1 if one does not.
    """
    _send(credentials, "exclude", devices, reason)


@dispatch.command()
def include(credentials: Login, devices: Devices, reason: Reason = "") -> None:
    """End the exclusion of these homes."""
    _send(credentials, "include", devices, reason)


@dispatch.command()
def status(credentials: Login) -> None:
    """Show what stands, and change nothing."""
    _send(credentials, "status", (), "")


def _send(credentials: Path, action: "Action", devices: Sequence[str], reason: str) -> None:
    import asyncio
    import logging

    from operator_server.dispatch import client

    logging.getLogger("feedersafe.server").setLevel(logging.CRITICAL)  # The error says it once.
    try:
        _show(asyncio.run(client.dispatch(credentials, action, devices, reason)), action)
    except client.UnconfirmedError as error:
        _show(error.answer, action)
        raise


def _show(answer: "AnswerMessage", action: "Action") -> None:
    suspension, excluded = answer.standing.suspension, answer.standing.excluded
    print(f"Suspended {_origin(suspension)}" if suspension else "No person's suspension stands.")
    for device, note in excluded.items():
        why = answer.unconfirmed.get(device)
        if why and action == "exclude":
            print(f"{device}: its exclusion is NOT CONFIRMED, as {why}. Ordered {_origin(note)}")
        else:
            doubt = f". This is NOT CONFIRMED, as {why}" if why else ""
            print(f"{device} is excluded {_origin(note)}{doubt}")
    for heading, texts in (("Problem", answer.problems), ("Alarm", answer.alarms)):
        for text in texts:
            print(f"{heading}: {''.join(c if c.isprintable() else ' ' for c in text)}")
    if not answer.saved and (suspension or excluded or action != "status"):
        print("The operator cannot save this, so a restart would end it. Check its `state`.")


def _origin(note: "Note") -> str:
    from feedersafe.inputs.text import quoted

    why = f": {quoted(note.reason, 200)}" if note.reason else ""
    return f"by {note.by} since {note.time}{why}"
