import json
import runpy
import shutil
from pathlib import Path

import pytest

from ldmtorch._config_files import read_config
from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus, read_audio, write_audio
from tests import tiny

RECIPE = Path(__file__).parents[2] / "recipes" / "hurricane" / "run.py"
NAMES = {"herald_001": 4, "herald_002": 6, "hvd_001": 2, "hvd_002": 8, "mrt_001": 8}


@pytest.mark.slow
def test_unilex_labels_and_48_khz_audio_become_a_comparison(corpora, tmp_path, capsys):
    sample, out = corpora / "ljspeech_sample", tmp_path / "out"
    (tmp_path / "labels").mkdir()
    for name, number in NAMES.items():
        wave, rate = read_audio(sample / "wav" / f"LJ001-000{number}.wav", 48_000)
        write_audio(tmp_path / "wav" / name.split("_")[0] / f"{name}.wav", wave, rate)
        shutil.copy(
            sample / "label_state_align" / f"LJ001-000{number}.lab", tmp_path / "labels" / f"{name}.lab"
        )
    (tmp_path / "merlin_ff.yaml").write_text(json.dumps(tiny.config("Regression")))
    options = {
        "audio": tmp_path / "wav",
        "labels": tmp_path / "labels",
        "questions": corpora / "questions" / "questions-unilex_dnn_600.hed",
        "out": out,
        "validation": 1,
        "test": 1,
        "systems": tmp_path / "merlin_ff.yaml",
        "set": "trainer.max_epochs=1",
    }
    main, arguments = (
        runpy.run_path(str(RECIPE))["main"],
        [f"--{key}={value}" for key, value in options.items()],
    )
    main(arguments)
    corpus, run = Corpus(out / "corpus"), out / "runs" / "merlin_ff"
    assert (corpus.settings.sample_rate, corpus.settings.num_mcep, corpus.settings.num_bap) == (16_000, 40, 1)
    splits = [list(corpus.splits[split]) for split in ("train", "validation", "test")]
    assert splits == [["herald_001", "herald_002"], ["hvd_001"], ["hvd_002"]]
    assert len((run / "history.csv").read_text().splitlines()) == 2
    ours = json.loads((run / "test_natural_source" / "metrics.json").read_text())
    printed = ["`merlin_ff`", f"{ours['mcd_singh']:.2f}", "3.71", f"{ours['pesq_raw']:.2f}", "2.69"]
    assert f"| {' | '.join(printed)} |" in capsys.readouterr().out.splitlines()
    in_noise = (out / "noise.csv").read_text().splitlines()
    assert in_noise[0].endswith('1 dB","ESTOI, -4 dB","ESTOI, -9 dB"') and len(in_noise) == 5
    assert (out / "noise.pdf").is_file()
    assert json.loads((out / "results.json").read_text())["merlin_ff"]["pesq_raw"] != ours["pesq_raw"]

    trained = (run / "voice.safetensors").stat().st_mtime_ns
    main(arguments)
    assert (run / "voice.safetensors").stat().st_mtime_ns == trained
    with pytest.raises(InputError, match="no recording's name begins with lombard"):
        main([*arguments, "--sets=lombard"])


def test_the_default_systems_are_shipped():
    options = runpy.run_path(str(RECIPE))["parse"](["--audio=wav", "--labels=labels"])
    assert options.test == 100 and all("model" in read_config(name) for name in options.systems)


@pytest.mark.slow
def test_each_style_is_scored(tmp_path, capsys):
    for style, start in (("plain", 0), ("lombard", 3)):
        for number in range(3):
            for kind, suffix in (("wav", "flac"), ("labels", "lab")):
                (tmp_path / kind / style).mkdir(parents=True, exist_ok=True)
                source = tiny.DEMO / kind / f"demo_{start + number + 1:04}.{suffix}"
                shutil.copy(source, tmp_path / kind / style / f"hvd_{number}.{suffix}")
    (tmp_path / "merlin_ff.yaml").write_text(json.dumps(tiny.config("Regression", epochs=1)))
    out = tmp_path / "out"
    options = {
        "audio": tmp_path / "wav",
        "labels": tmp_path / "labels",
        "out": out,
        "validation": 1,
        "test": 1,
    }
    options["systems"] = tmp_path / "merlin_ff.yaml"
    runpy.run_path(str(RECIPE))["main"](["--styles", *(f"--{key}={value}" for key, value in options.items())])
    assert Corpus(out / "corpus").splits["test"] == ["lombard_hvd_2", "plain_hvd_2"]
    ours, printed = (
        json.loads((out / "runs/merlin_ff/test_natural_source/metrics.json").read_text()),
        capsys.readouterr().out,
    )
    assert f"`merlin_ff, plain` | {ours['speakers']['plain']['mcd_singh']:.2f} | 3.71 |" in printed
    assert f"`merlin_ff, lombard` | {ours['speakers']['lombard']['mcd_singh']:.2f} |" in printed
    assert (out / "styles/plain/noise.md").read_text() != (out / "styles/lombard/noise.md").read_text()
