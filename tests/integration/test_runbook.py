"""The runbook's commands, as they stand, but for the ports and a quicker tick."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from feedersafe.system.processes import free_port

PAGE = Path(__file__).parents[2] / "docs" / "runbook.md"


@pytest.mark.parametrize("engine", ["nats", "mosquitto"])
def test_the_runbook_leads_from_nothing_to_a_restored_and_upgraded_deployment(
    tmp_path, engine, request
):
    if engine == "mosquitto":
        request.getfixturevalue("mosquitto")
    script = "".join(re.findall(r"```sh\n(.*?)```", PAGE.read_text(), re.DOTALL))
    for port in set(re.findall(r"\b(?:808\d|8883)\b", script)):
        script = script.replace(port, str(free_port()))
    script = script.replace("\n[web]\n", "\n[clock]\ntick_s = 0.3\n[web]\n")
    script = script.replace("broker init site", f"broker init site --engine {engine}")
    (program := tmp_path / "bin" / "feedersafe").parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m feedersafe_cli "$@"\n')
    program.chmod(0o755)
    (folder := tmp_path / "work").mkdir()
    path = {"PATH": f"{program.parent}{os.pathsep}{os.environ['PATH']}"}
    with (tmp_path / "said").open("w") as said:
        shell = subprocess.Popen(
            ["bash", "-exc", script],
            cwd=folder,
            env=os.environ | path,
            stdout=said,
            stderr=said,
            start_new_session=True,
        )
    try:
        with suppress(subprocess.TimeoutExpired):
            shell.wait(400)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    logs = [log.read_text()[-1500:] for log in (tmp_path / "said", *folder.glob("*.log"))]
    assert shell.wait() == 0, "\n".join(logs)
    record = (folder / "state/operator/overrides.jsonl").read_text()
    assert re.findall(r'"event": "reload", "devices": (\d+)', record) == ["7", "5"]
