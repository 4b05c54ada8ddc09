import os
import subprocess
import sys

import pytest

from ldmtorch._files import atomic, check_format, read_json, read_text, write_text
from ldmtorch.errors import InputError

TEXT = "first \u0283\nsecond line\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"one\ncaf\xe9", "a:2: byte 0xe9 is not UTF-8"),
        (b"text\0\0\0\0", "binary data"),
        (b"x" * 101, "larger than the limit"),
        (None, "No such file"),
    ],
)
def test_other_files_are_refused(tmp_path, data, message):
    if data:
        (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", max_bytes=100)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / ("n" * 250 + ".txt")
    write_text(path, "old")
    with pytest.raises(OSError, match="No space") as caught, atomic(path) as partial:
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert (caught.value.filename, list(tmp_path.iterdir()), path.read_text()) == (str(path), [path], "old")


def test_a_file_is_on_the_disk_before_it_takes_its_name(tmp_path, monkeypatch):
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda file: flushed.append((os.fstat(file).st_size, path.exists())))
    write_text(path := tmp_path / "a", "four")
    assert flushed == [(4, False)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a":\n', "a:2: damaged JSON"),
        ("[" * 100_000, "damaged JSON"),
        ("[]", "expected a JSON object"),
        ("{}", "not an ldmtorch voice"),
        ('{"format_version": 3}', "version 3, and this ldmtorch reads up to 2"),
    ],
    ids=lambda _: "",
)
def test_headers_that_cannot_be_used(tmp_path, text, message):
    write_text(tmp_path / "a", text)
    with pytest.raises(InputError, match=message):
        check_format(read_json(tmp_path / "a"), "voice", 2, tmp_path / "a")


def test_what_speaking_needs_loads_nothing_heavy():
    script = (
        "import sys\n"
        "from ldmtorch.speech import FrontEnd, QuestionSet, read_labels, read_prompts, vocode, write_audio\n"
        "assert not {'torch', 'numba', 'scipy', 'lightning', 'pesq', 'safetensors'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
