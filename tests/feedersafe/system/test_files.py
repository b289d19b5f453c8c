import csv
import os

import pytest

from feedersafe.errors import InputError
from feedersafe.system.files import write_atomic, write_csv


def test_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    path = tmp_path / "result.txt"
    write_atomic(path, "old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"result\.txt.*No space left"):
        write_atomic(path, "new")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("result.txt", "old")]


def test_private_file_is_its_owners_alone(tmp_path):
    write_atomic(tmp_path / "secret", "x", private=True)
    assert (tmp_path / "secret").stat().st_mode & 0o077 == 0


def test_text_never_becomes_a_formula_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "t.csv", ["name", "kw"], [["=1+1", -2.5], ['a,"b"', 3]])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file))[1:] == [["'=1+1", "-2.5"], ['a,"b"', "3"]]


def test_link_is_written_through(tmp_path):
    (link := tmp_path / "link").symlink_to(tmp_path / "file")
    write_atomic(link, "new")
    assert link.is_symlink()
    assert (tmp_path / "file").read_text() == "new"


def test_text_in_pieces_that_fails_midway_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    write_atomic(path, iter(["o", "ld"]))
    with pytest.raises(ZeroDivisionError):
        write_atomic(path, (str(1 / n) for n in (1, 0)))
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
