"""The tutorial, followed from top to bottom."""

import json
import re
import runpy
import shlex
from pathlib import Path

from tests.public_mirror import published, serving

PAGE = Path(__file__).parent.parent / "docs" / "tutorial.md"
BLOCK = re.compile(r"(?:Save this as `([\w.]+)`:\n\n)?```\w+\n(.*?)```", re.DOTALL)
RUN_BY_THE_INSTALL_TEST = "feedersafe demo\n"


def test_its_commands_run_and_give_what_it_says(cli, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with serving(published(data), monkeypatch) as asked:
        for name, text in BLOCK.findall(PAGE.read_text("utf-8")):
            if name:
                Path(name).write_text(text, "utf-8")
                continue
            for line in text.removeprefix(RUN_BY_THE_INSTALL_TEST).splitlines():
                program, *arguments = shlex.split(line)
                if program == "python":
                    runpy.run_path(*arguments, run_name="__main__")
                else:
                    done = cli(*arguments)
                    assert (program, done.returncode) == ("feedersafe", 0), done.stderr

    alone, guarded, mine = (
        json.loads(Path(run, "summary.json").read_text()) for run in ("alone", "guarded", "mine")
    )
    assert len(asked) == 2
    assert alone["houses"] == 2265 and alone["violations"]
    assert guarded["violations"] == mine["violations"] == []
    assert guarded["rms_error_pct"] < mine["rms_error_pct"] < 10
