import shutil
import subprocess

import pytest


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is absent")
def test_the_units_pass_systemds_own_check_and_an_edited_file_is_kept(cli, tmp_path):
    (program := tmp_path / "100% mine" / "feedersafe").parent.mkdir()
    program.touch(0o755)
    command = ("service-files", "--out", tmp_path, "--program", program)
    assert cli(*command).returncode == 0
    units = sorted((tmp_path / "systemd").iterdir())
    assert len(units) == 5 and "alert:" in (tmp_path / "prometheus" / "alerts.yml").read_text()

    def complaints():
        done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
        return [line for line in done.stderr.splitlines() if "feedersafe" in line]

    assert complaints() == []
    program.unlink()
    assert len(complaints()) >= 5

    units[0].write_text("mine")
    refused = cli(*command)
    assert (refused.returncode, units[0].read_text()) == (2, "mine")
    assert "use --replace" in refused.stderr
