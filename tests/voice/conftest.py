import pytest

from ldmtorch import Voice
from ldmtorch.speech import read_labels


@pytest.fixture(scope="session")
def voice(tiny_run):
    return Voice.load(tiny_run)


@pytest.fixture(scope="session")
def label_file(recordings):
    return min((recordings / "labels").iterdir())


@pytest.fixture(scope="session")
def labels(label_file):
    return read_labels(label_file)
