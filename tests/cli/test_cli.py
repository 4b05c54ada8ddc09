import json
import shutil

import pytest

from ldmtorch.cli import main


def failure(capsys, *arguments):
    """The one line that a failing command prints."""
    try:
        status = main([str(argument) for argument in arguments])
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert status and line.startswith("ldmtorch: error: ")
    return line


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("prepare --audio nowhere --labels nowhere --out c", "nowhere"),
        ("prepare --audio a --out c", "--labels"),
        ("fit --config merlin --data.root c --out r", "merlin: no such config file, and not one of"),
        ("fit --config merlin_ff --data.root nowhere --out r", "nowhere"),
        ("fit --config merlin_ff --data.root c", "fit needs --out"),
        ("fit --config merlin_ff --out r", "data.root"),
        ("fit --config merlin_ff --data.root c --out r --trainer.epochs 3", "trainer.epochs"),
        ("fit --config merlin_ff --data.root c --out r --data.batch_frames 0", "batch_frames"),
        ("fit --config merlin_ff --data.root c --out r --trainer.devices 0", "devices"),
        ("fit --config merlin_ff --data.root c --out r --model.learning_rate -1", "learning_rate"),
        ("test nowhere", "nowhere: not a run"),
        ("synthesize nowhere --text hello --out o", "nowhere: no such voice"),
        ("compare nowhere --out o", "nowhere"),
        ("plot nowhere --out o --colour red", "--colour"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(command, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in failure(capsys, *command.split())
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [("model: [", "not valid YAML"), ("", "expected a YAML mapping"), ("modle: {a: 1}", "modle")],
)
def test_a_bad_config_is_named(text, cause, capsys, tmp_path):
    (tmp_path / "mine.yaml").write_text(text)
    arguments = ["--config", "merlin_ff", "--config", tmp_path / "mine.yaml", "--data.root", "c"]
    line = failure(capsys, "fit", *arguments, "--out", tmp_path / "run")
    assert "mine.yaml" in line and cause in line


def test_a_misspelt_network_option_is_named(tiny_corpus, capsys, tmp_path):
    arguments = ["--config", "merlin_ff", "--data.root", tiny_corpus, "--model.frame_network.droput", "0.1"]
    assert "droput" in failure(capsys, "fit", *arguments, "--out", tmp_path / "run")


def test_resuming_is_one_flag(tiny_run, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    (run / "voice.safetensors").unlink()
    assert main(["fit", "--out", str(run), "--resume"]) == 0
    assert (run / "voice.safetensors").read_bytes() == (tiny_run / "voice.safetensors").read_bytes()


def test_synthesized_labels_can_be_evaluated(tiny_run, recordings, tmp_path, capsys):
    label = min((recordings / "labels").iterdir())
    assert main(["synthesize", str(tiny_run), "--labels", str(label), "--out", str(tmp_path)]) == 0
    generated = capsys.readouterr().out.strip()
    assert main(["evaluate", str(recordings / "wav" / f"{label.stem}.flac"), generated, "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert {"mcd", "pesq", "f0_rmse", "vuv_error", "bap"} <= scores.keys() and 2 < scores["mcd"] < 12
