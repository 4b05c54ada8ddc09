import json
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.report import compare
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
        assert all(link.startswith("assets/") and (folder / link).is_file() for link in self.links)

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
    assert sorted(path.name for path in out.iterdir()) == ["assets", "index.html", "results.json"]
    page, html = Page(out), (out / "index.html").read_text()
    assert "//" not in html and str(work) not in html
    assert page.tags.count("table") == 3 and page.tags.count("audio") == 2 * 6
    assert f"{results['hybrid']['mcd']:.3f}" in page.text
    assert f"{results['hybrid']['mcd'] - results['plain']['mcd']:+.3f}" in page.text
    assert f"{results['hybrid']['modulation_spectrum']:+.2f}" in page.text
    costs = ("mcd-multiply_adds", "mcd-parameters", "mcd-train_seconds")
    for name in (*costs, "modulation", "validation_mcd", "band-1", "band-2"):
        assert f"assets/{name}.png" in page.links
    corpus = Corpus(work / "corpus")
    name = corpus.splits["test"][0]
    heard = {kind: read_audio(out / "assets" / f"speech1-{kind}.wav")[0] for kind in ("natural", "2")}
    np.testing.assert_allclose(heard["natural"], corpus.audio(name), atol=1e-4)
    np.testing.assert_array_equal(heard["2"], read_audio(work / "hybrid" / "test" / f"{name}.wav")[0])
    enhanced = Run(work / "hybrid").voice().speak(corpus[name].labels, enhance=True)
    np.testing.assert_allclose(read_audio(out / "assets" / "speech1-2-enhanced.wav")[0], enhanced, atol=1e-4)


def test_names_stay_text(work):
    names = ['<script>alert("x")&amp;', "_$\\frac{$ 100% #?' 声"]
    runs = [(work / old).rename(work / new) for old, new in zip(("plain", "hybrid"), names, strict=True)]
    assert list(compare(runs, work / "out")) == names
    page = Page(work / "out")
    assert "script" not in page.tags and set(names) <= set(page.text)


def test_without_the_corpus_or_the_newer_scores_the_table_and_the_audio_remain(work):
    for name in ("metrics.json", "test/utterances.json"):
        stored = (work / "plain" / name).read_text()
        (work / "plain" / name).write_text(re.sub('"(global_variance|modulation|multiply)', '"other', stored))
    shutil.rmtree(work / "corpus")
    with pytest.warns(InputWarning, match="plain, hybrid: .*corpus has moved"):
        compare([work / "plain", work / "hybrid"], work / "out")
    page = Page(work / "out")
    assert page.tags.count("table") == 3 and page.tags.count("audio") == 2 * 2
    assert "To fill in plain, run " in page.text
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
    assert page.tags.count("table") == 2 and "assets/speech3-2.wav" in page.links


def test_only_an_earlier_comparison_is_replaced(work):
    compare([work / "plain", work / "hybrid"], work)
    compare([work / "hybrid"], work)
    assert list(json.loads((work / "results.json").read_text())) == ["hybrid"]
    assert not (work / "assets" / "band-2.png").exists() and (work / "plain" / "run.json").is_file()
    for number, name in enumerate(("index.html", "results.json", "assets/mine.png")):
        mine = work / f"site{number}" / name
        mine.parent.mkdir(parents=True)
        mine.write_text("mine")
        with pytest.raises(InputError, match="not from an earlier comparison"):
            compare([work / "plain"], work / f"site{number}")
        assert [path.read_text() for path in (work / f"site{number}").rglob("*.*")] == ["mine"]


def test_bad_runs_are_named_before_anything_is_written(work):
    shutil.copytree(work / "plain", work / "again" / "plain")
    for name in ("voice.safetensors", "metrics.json"):
        (work / "hybrid" / name).unlink()
    cases = {
        "same folder name": [work / "plain", work / "again" / "plain"],
        "(?s)nowhere: not a run.*hybrid: training has not finished": [work / "nowhere", work / "hybrid"],
        "at least one run": [],
    }
    for message, runs in cases.items():
        with pytest.raises(InputError, match=message):
            compare(runs, work / "out")
    assert not (work / "out").exists()
