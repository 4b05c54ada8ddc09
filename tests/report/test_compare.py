import csv
import json
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pyloudnorm
import pytest

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.report import _results, compare, compare_in_noise
from ldmtorch.report._compare import _shown_utterances
from ldmtorch.report._entry import Entry
from ldmtorch.report._listening import equally_loud
from ldmtorch.report._systems import group
from ldmtorch.speech import Corpus, build_corpus, read_audio
from ldmtorch.training import Run
from tests import tiny
from tests.report.conftest import train

pytestmark = pytest.mark.filterwarnings("error::ldmtorch.errors.InputWarning")


class Page(HTMLParser):
    """The tags, links and text of a comparison, whose links must all lead to files inside it."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.text = [], [], []
        self.feed((folder / "index.html").read_text())
        assert all(
            link.startswith(("assets/", "scores.")) and (folder / link).is_file() for link in self.links
        )

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_the_page_stands_alone(work):
    (work / "hybrid" / "metrics.json").unlink()
    results = compare([work / "plain", work / "hybrid"], work / "out")
    out = (work / "out").rename(work / "moved")
    assert results == json.loads((out / "results.json").read_text())
    assert results == {n: json.loads((work / n / "metrics.json").read_text()) for n in ("plain", "hybrid")}
    assert sorted(path.name for path in out.iterdir()) == [
        "assets",
        "index.html",
        "results.json",
        "scores.csv",
        "scores.md",
        "scores.tex",
    ]
    page, html = Page(out), (out / "index.html").read_text()
    assert "//" not in html and str(work) not in html
    assert page.tags.count("table") == 4 and page.tags.count("audio") == 2 * 6
    assert f"{results['hybrid']['mcd']:.3f}" in page.text
    assert f"{results['hybrid']['mcd'] - results['plain']['mcd']:+.3f}" in page.text
    assert f"{results['hybrid']['modulation_spectrum']:+.2f}" in page.text
    costs = ("mcd-multiply_adds", "mcd-parameters", "mcd-train_seconds")
    for name in (*costs, "modulation", "validation_mcd", "band-1", "band-2"):
        assert f"assets/{name}.png" in page.links and f"assets/{name}.pdf" in page.links
        assert b"/Subtype /Image" not in (out / "assets" / f"{name}.pdf").read_bytes()
    rows = list(csv.DictReader((out / "scores.csv").read_text().splitlines()))
    assert [(row["System"], row["ESTOI"]) for row in rows] == [
        (n, f"{m['estoi']:.3f}") for n, m in results.items()
    ]
    corpus = Corpus(work / "corpus")
    name = corpus.splits["test"][0]
    enhanced = Run(work / "hybrid").voice().speak(corpus[name].labels, enhance=True)
    mean = read_audio(work / "hybrid" / "test" / f"{name}.wav")[0]
    for kind, wave in {"natural": corpus.audio(name), "2": mean, "2-enhanced": enhanced}.items():
        heard = read_audio(out / "assets" / f"speech1-{kind}.wav")[0]
        np.testing.assert_allclose(heard, wave * heard.std() / wave.std(), atol=1e-4)
    waves = [read_audio(path)[0] for path in (out / "assets").glob("*.wav")]
    assert np.ptp([pyloudnorm.Meter(16000).integrated_loudness(wave) for wave in waves]) < 0.05


def test_a_click_lowers_every_sample_and_clips_none():
    tone = np.sin(2 * np.pi * 997 / 48000 * np.arange(96000))
    click, silence = np.where(np.arange(96000) == 5000, 100, tone), np.zeros(100)
    quiet, short, silent = equally_loud([(1e-5 * tone, 48000), (tone[:999], 48000), (silence, 8000)])
    # BS.1770 calibrates this tone, at full scale, to -3.01 LUFS.
    assert 20 * np.log10(quiet.max()) == pytest.approx(-23 + 3.01, abs=0.1)
    assert 0 < short.max() < 0.9 and not silent.any()
    lowered, clicked = equally_loud([(tone, 48000), (click, 48000)])
    measure = pyloudnorm.Meter(48000).integrated_loudness
    assert (
        clicked.max() < 0.9 and measure(lowered) == pytest.approx(measure(clicked)) and measure(lowered) < -40
    )


def reseeded(work, name, seed, shift):
    """A copy of `plain`, as if trained with another seed to an MCD that is `shift` higher."""
    run = shutil.copytree(work / "plain", work / name)
    config, metrics = (run / "config.yaml").read_text(), json.loads((run / "metrics.json").read_text())
    (run / "config.yaml").write_text(config.replace("seed_everything: 0", f"seed_everything: {seed}"))
    parts = {
        "speakers": {"a<b": {"mcd": 1 + shift}},
        "in_noise": [{"noise": "n.wav", "snr": -4, "estoi": 0.25}],
    }
    (run / "metrics.json").write_text(json.dumps(metrics | parts | {"mcd": metrics["mcd"] + shift}))
    return run


def test_seeds_are_one_system_and_twins_are_named_by_their_parents(work):
    runs = [
        reseeded(work, f"{parent}/seed{n}", n, 0.3 * n)
        for parent, n in zip("aaab", (0, 1, 2, 0), strict=True)
    ]
    with pytest.warns(InputWarning, match="corpus has moved"):
        shutil.rmtree(work / "corpus")
        results = compare([*runs, work / "hybrid"], work / "out")
    assert list(results) == ["a/seed0", "seed1", "seed2", "b/seed0", "hybrid"]
    rows = list(csv.DictReader((work / "out" / "scores.csv").read_text().splitlines()))
    assert [(row["System"], row["Seeds"]) for row in rows] == [("a", "3"), ("b/seed0", "1"), ("hybrid", "1")]
    found = [float(rows[0][f"MCD (dB){end}"]) - results["a/seed0"]["mcd"] for end in ("", " low", " high")]
    assert found == pytest.approx([0.3, 0, 0.6], abs=1e-3)
    assert {"1 and 3", "a<b", "1.300", "n.wav, -4 dB"} <= set(Page(work / "out").text)


def test_what_is_printed_alike_ties_and_speakers_take_turns(work):
    runs = [
        reseeded(work, name, seed, shift) for name, seed, shift in (("a", 0, 0), ("b", 1, 0), ("c", 0, 0))
    ]
    for run, mcd in zip([*runs, work / "hybrid"], (5.0001, 5.0002, 5.0003, 6), strict=True):
        metrics = json.loads((run / "metrics.json").read_text())
        (run / "metrics.json").write_text(json.dumps(metrics | {"mcd": mcd}))
    systems = group([Entry(Run(run), run.name) for run in [*runs, work / "hybrid"]])
    lines = _results.scores(systems, comparable=True, intervals=False).markdown().splitlines()
    assert [line.split(" | ")[2] for line in lines[2:]] == ["**5.000**", "**5.000**", "6.000"]

    path = work / "plain" / "test" / "utterances.json"
    row = next(iter(json.loads(path.read_text()).values()))
    path.write_text(json.dumps({name: row | {"speaker": name[0]} for name in ("a1", "a2", "a3", "b1", "b2")}))
    assert _shown_utterances([Entry(Run(work / "plain"), "plain")]) == ["a1", "b1", "a2"]


def test_speech_in_noise_is_set_beside_the_recording_and_the_vocoder(work):
    text = dict.fromkeys(Corpus(work / "corpus").splits["test"], "two words")
    options = {"snr": [-9, 1], "text": text, "recognizer": lambda _: "two", "utterances": 1}
    results = compare_in_noise([work / "hybrid"], work / "out", **options)
    assert list(results) == ["recording", "vocoder", "hybrid", "hybrid --enhance"]
    quiet, clear, masked = np.array([[row["estoi"] for row in rows] for rows in results.values()]).T
    assert quiet[0] > 0.999 and quiet[0] > quiet[1] > quiet[2] and clear[0] > masked[0]
    row = list(csv.DictReader((work / "out" / "noise.csv").read_text().splitlines()))[1]
    assert (row["ESTOI, -9 dB"], row["word errors (%), quiet"]) == (f"{masked[1]:.3f}", "50.0")
    assert (work / "out" / "noise.pdf").is_file()


def test_names_stay_text(work):
    names = ['<script>alert("x")&amp;', "_$\\frac{$ 100% #?' 声"]
    runs = [(work / old).rename(work / new) for old, new in zip(("plain", "hybrid"), names, strict=True)]
    assert list(compare(runs, work / "out")) == names
    page = Page(work / "out")
    assert page.tags.count("script") == 1 and set(names) <= set(page.text)


def test_without_the_corpus_or_the_newer_scores_the_table_and_the_audio_remain(work):
    for name in ("metrics.json", "test/utterances.json"):
        stored = (work / "plain" / name).read_text()
        (work / "plain" / name).write_text(re.sub('"(global_variance|modulation|multiply)', '"other', stored))
    shutil.rmtree(work / "corpus")
    with pytest.warns(InputWarning, match="plain, hybrid: .*corpus has moved"):
        compare([work / "plain", work / "hybrid"], work / "out")
    page = Page(work / "out")
    assert page.tags.count("table") == 4 and page.tags.count("audio") == 2 * 2
    assert "To fill in plain, run ldmtorch test again." in page.text
    assert "Natural" not in page.text and any("corpus has moved" in text for text in page.text)


def test_metrics_alone_make_a_table(work):
    for folder in ("corpus", "plain/test"):
        shutil.rmtree(work / folder)
    for name in ("voice.safetensors", "history.csv"):
        (work / "plain" / name).unlink()
    with pytest.warns(InputWarning, match="plain: no "):
        results = compare([work / "plain"], work / "out")
    assert f"{results['plain']['mcd']:.3f}" in Page(work / "out").text
    assert str(work) not in (work / "out" / "index.html").read_text()


def test_other_features_and_test_sets_are_pointed_out(work):
    few = tiny.copy_recordings(work / "few", count=3)
    build_corpus(few / "wav", few / "labels", work / "papers", preset="papers", validation=1, test=1, jobs=1)
    other = train(work, "other", work / "papers", tiny.config("Regression", epochs=1))
    with pytest.warns(InputWarning) as caught:
        compare([work / "plain", other], work / "out")
    test_sets, features = (str(warning.message) for warning in caught if warning.category is InputWarning)
    assert "different test sets" in test_sets and "different features (num_mcep 40 and 60" in features
    page = Page(work / "out")
    assert {f"{test_sets}.", f"{features}."} <= set(page.text)
    assert page.tags.count("table") == 3 and "assets/speech3-2.wav" in page.links


def test_only_an_earlier_comparison_is_replaced(work):
    compare([work / "plain", work / "hybrid"], work)
    compare([work / "hybrid"], work)
    assert list(json.loads((work / "results.json").read_text())) == ["hybrid"]
    assert not (work / "assets" / "band-2.png").exists() and (work / "plain" / "run.json").is_file()
    for number, name in enumerate(("index.html", "results.json", "assets/mine.png", "scores.csv")):
        mine = work / f"site{number}" / name
        mine.parent.mkdir(parents=True)
        mine.write_text("mine")
        with pytest.raises(InputError, match="not from an earlier comparison"):
            compare([work / "plain"], work / f"site{number}")
        assert [path.read_text() for path in (work / f"site{number}").rglob("*.*")] == ["mine"]


def test_bad_runs_are_named_before_anything_is_written(work):
    for name in ("voice.safetensors", "metrics.json"):
        (work / "hybrid" / name).unlink()
    cases = {
        "given twice": [work / "plain", work / "hybrid" / ".." / "plain"],
        "(?s)nowhere: not a run.*hybrid: training has not finished": [work / "nowhere", work / "hybrid"],
        "at least one run": [],
    }
    for message, runs in cases.items():
        with pytest.raises(InputError, match=message):
            compare(runs, work / "out")
    assert not (work / "out").exists()
