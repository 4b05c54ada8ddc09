import json
import shutil

import pytest

from ldmtorch import training
from tests import tiny


def train(folder, name, corpus, config):
    (folder / f"{name}.yaml").write_text(json.dumps(config))
    return training.fit(folder / f"{name}.yaml", corpus, folder / name).root


@pytest.fixture(scope="session")
def _tested(tiny_corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tested")
    shutil.copytree(tiny_corpus, folder / "corpus")
    for name, layer in (("plain", "Regression"), ("hybrid", "CriticallyDampedLDM")):
        training.test(train(folder, name, folder / "corpus", tiny.config(layer, epochs=3)))
    return folder.rename(folder.with_name(f"{folder.name}-moved"))


@pytest.fixture
def work(_tested, tmp_path):
    """A folder to change freely, with the only `corpus` of two tested runs, `plain` and `hybrid`."""
    return shutil.copytree(_tested, tmp_path / "work")
