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


def installed_files(pip, folder):
    listed = run(*pip, "show", "--files", "feedersafe", cwd=folder).partition("Files:")[2].split()
    assert "device/wire.py" in listed
    return set(listed)


@pytest.mark.xdist_group("install")
def test_the_demo_runs_from_a_wheel_and_a_git_url_installs_the_same_files(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    venv.create(tmp_path / "env")
    python, command = tmp_path / "env/bin/python", tmp_path / "env/bin/feedersafe"
    pip = sys.executable, "-m", "pip", "--python", python
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    run(*pip, "install", "--quiet", "--no-compile", wheel, cwd=tmp_path)
    run(command, "demo", "--out", "demo", cwd=tmp_path)
    summary = json.loads((tmp_path / "demo/summary.json").read_text())
    assert summary["violations_without_safety"]
    assert summary["violations"] == []
    assert "<svg" in (tmp_path / "demo/report.html").read_text()
    run(command, "device", "home-assistant", "--out", "home", cwd=tmp_path)
    integration = tmp_path / "home/custom_components/feedersafe"
    assert all((integration / name).exists() for name in ("translations/en.json", "device/wire.py"))
    from_wheel = installed_files(pip, tmp_path)

    run(*pip, "uninstall", "--yes", "feedersafe", cwd=tmp_path)
    assert not command.exists()
    url = f"git+{ROOT.resolve().as_uri()}"
    run(*pip, "install", "--quiet", "--no-compile", "--no-deps", url, cwd=tmp_path)
    assert "simulate" in run(command, "--help", cwd=tmp_path)
    assert installed_files(pip, tmp_path) == from_wheel, "a file of the package is not committed"
