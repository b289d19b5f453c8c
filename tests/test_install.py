"""The product as a user gets it: in a new environment, far from the checkout."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        [str(part) for part in command], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.xdist_group("install")
def test_demo_runs_when_installed_from_a_wheel_and_from_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    venv.create(tmp_path / "env")
    python, command = tmp_path / "env/bin/python", tmp_path / "env/bin/feedersafe"
    pip = sys.executable, "-m", "pip", "--python", python
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    sources = [[*tmp_path.glob("*.whl")], ["--no-deps", f"git+{ROOT.resolve().as_uri()}"]]
    for number, source in enumerate(sources):
        run(*pip, "install", "--quiet", "--no-compile", *source, cwd=tmp_path)
        run(command, "demo", "--out", f"demo{number}", cwd=tmp_path)
        summary = json.loads((tmp_path / f"demo{number}/summary.json").read_text())
        assert summary["violations_without_safety"]
        assert summary["violations"] == []
        assert "<svg" in (tmp_path / f"demo{number}/report.html").read_text()
        run(command, "device", "home-assistant", "--out", f"home{number}", cwd=tmp_path)
        integration = tmp_path / f"home{number}/custom_components/feedersafe"
        assert all(
            (integration / name).exists() for name in ("translations/en.json", "device/wire.py")
        )
        run(*pip, "uninstall", "--yes", "feedersafe", cwd=tmp_path)
        assert not command.exists()
