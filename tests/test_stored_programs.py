"""Programs that a release saved with `torch.export.save` must load, and give the answers that they gave.

Each archive holds one release's programs, their inputs, values and gradients, and the schemas of all its
operators. Never regenerate them.
"""

import io
import zipfile
from pathlib import Path

import pytest
import torch

import ldmtorch.nn  # noqa: F401 (it registers the operators)

STORED = Path(__file__).parent / "stored" / "programs"
RELEASES = {path.stem: zipfile.Path(path) for path in sorted(STORED.glob("*.zip"))}
PROGRAMS = [
    (release, file.stem)
    for release, archive in RELEASES.items()
    for file in archive.iterdir()
    if file.suffix == ".pt2"
]
NEVER_TRACED = {"damped_links", "damped_log_likelihood"}  # Their layer took them only outside a tracer.


def opened(release, name):
    return io.BytesIO((RELEASES[release] / name).read_bytes())


def test_both_releases_are_stored():
    assert {release for release, _ in PROGRAMS} >= {"87b8b59", "2b552ac"}


@pytest.mark.parametrize(("release", "name"), PROGRAMS)
def test_a_stored_program_gives_its_values_and_gradients(release, name):
    expected = torch.load(opened(release, "expected.pt"))[name]
    x, y, mask, lengths = expected["inputs"]
    program = torch.export.load(opened(release, f"{name}.pt2")).module()
    values = program(x.requires_grad_(), y.requires_grad_(), mask, lengths)
    torch.testing.assert_close(list(values), expected["values"])
    gradients = torch.autograd.grad(sum(value.square().sum() for value in values), [x, y])
    torch.testing.assert_close(list(gradients), expected["gradients"])


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.slow
@pytest.mark.parametrize("way", ["decomposed", "compiled", "exported again"])
def test_the_growth_limit_keeps_each_release_s_meaning_when_a_program_is_transformed(release, way):
    expected = torch.load(opened(release, "expected.pt"))["arhmm"]
    program = torch.export.load(opened(release, "arhmm.pt2"))
    if way == "compiled":
        run = torch.compile(program.module(), backend="aot_eager")
    elif way == "decomposed":
        run = program.run_decompositions().module()
    else:
        run = torch.export.export(program.module(), tuple(expected["inputs"])).module()
    torch.testing.assert_close(list(run(*expected["inputs"])), expected["values"])


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_operator_takes_its_arguments_and_has_its_results(release):
    """A program passes arguments by name, so that they may move, and others may join them with defaults."""
    for line in (RELEASES[release] / "operators.txt").read_text().splitlines():
        then = torch._C.parse_schema(line)
        name = then.name.removeprefix("ldmtorch::")
        if name in NEVER_TRACED:
            continue
        now = getattr(torch.ops.ldmtorch, name).default._schema
        arguments = {argument.name: argument for argument in now.arguments}
        for argument in then.arguments:
            assert argument.type.isSubtypeOf(arguments.pop(argument.name).type), (line, argument.name)
        assert all(argument.has_default_value() for argument in arguments.values()), line
        assert [each.type for each in then.returns] == [each.type for each in now.returns][
            : len(then.returns)
        ]
