import pytest

from tests.speech.signals import sentence


@pytest.fixture(scope="session")
def speech():
    """A second and a half of it."""
    return sentence()[:24000]
