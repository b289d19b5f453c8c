import pytest

from feedersafe.errors import InputError
from feedersafe.inputs.text import read_text

TEXT = "Zähler,°C\n1,2\n"


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_any_encoding_and_line_ending_gives_the_same_text(tmp_path, encoding, ending):
    (tmp_path / "f").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


def test_files_joined_from_two_encodings_keep_their_letters(tmp_path):
    (tmp_path / "f").write_bytes(TEXT.encode("cp1252") + TEXT.encode("utf-8-sig") + b"\x1a")
    assert read_text(tmp_path / "f") == TEXT * 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bytes(range(256)), "binary data"),
        (b"\x1f\x8b\x08", "gzip"),
        (TEXT.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"1\n" * 3000 + b"\x002\n", "f:3001: holds a zero byte"),
        (b"1" * 10_001, "limit of 0.01 MB"),
    ],
    ids=["binary", "gzip", "cut", "zero", "large"],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "f", max_bytes=10_000)


def test_stray_byte_spoils_only_itself(tmp_path):
    (tmp_path / "f").write_bytes(b"\xe9 " + "Fôrä Saç".encode())
    assert read_text(tmp_path / "f") == "é Fôrä Saç"


def test_missing_file_names_a_similar_one(tmp_path):
    (tmp_path / "Signal.csv").touch()
    with pytest.raises(InputError, match=r"no such file; did you mean 'Signal\.csv'"):
        read_text(tmp_path / "signals.csv")


def test_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
