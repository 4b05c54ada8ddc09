import pytest

from ldmtorch.speech import build_corpus
from ldmtorch.training import fit

QUIET = {"trainer.enable_progress_bar": False, "data.min_batches": 3}


@pytest.fixture(scope="session")
def small_corpus(corpora, tmp_path_factory):
    """Four training utterances with Merlin's own features and HTK's sub-phones."""
    demo, folder = corpora / "merlin_slt_demo", tmp_path_factory.mktemp("classical")
    (folder / "list").write_text("".join(f"arctic_a{number:04}\n" for number in range(1, 7)))
    return build_corpus(
        demo / "wav",
        demo / "label_state_align",
        folder / "corpus",
        questions=corpora / "questions" / "questions-radio_dnn_416.hed",
        features=demo,
        file_list=folder / "list",
        validation=1,
        test=1,
        jobs=1,
    )


@pytest.fixture(scope="session")
def trained(small_corpus, tmp_path_factory):
    """Trains a shipped config, once for each set of arguments of `ClassicalSystem`."""
    runs = {}

    def train(config, **arguments):
        key = (config, repr(arguments))
        if key not in runs:
            overrides = {f"model.init_args.{name}": value for name, value in arguments.items()}
            out = tmp_path_factory.mktemp(config)
            runs[key] = fit(config, small_corpus.root, out, overrides={**QUIET, **overrides})
        return runs[key]

    return train
