"""The alert rules, by Prometheus's own checker."""

import subprocess
from pathlib import Path

HERE = Path(__file__).parent
RULES = HERE.parents[2] / "feedersafe" / "web" / "prometheus"


def test_the_rules_are_sound_and_fire_when_they_should(promtool):
    for command in (
        ("check", "config", RULES / "prometheus.yml"),
        ("test", "rules", HERE / "alert_cases.yml"),
    ):
        result = subprocess.run([promtool, *command], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
