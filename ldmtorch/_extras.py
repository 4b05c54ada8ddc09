"""The one way to say that a package is missing. ldmtorch is not on PyPI, so its name installs nothing."""

from ldmtorch.errors import InputError


def missing_extra(need: str, package: str, extra: str | None) -> InputError:
    """The error for `package`, which the `extra` of that name installs, or with None a plain install.

    >>> print(missing_extra("an exported voice needs", "onnx", "onnx"))
    an exported voice needs onnx: run `pip install '.[onnx]'` in a checkout of ldmtorch, or `pip install onnx`
    """
    if extra is None:
        return InputError(f"{need} {package}: run `pip install .` in a checkout of ldmtorch")
    advice = f"run `pip install '.[{extra}]'` in a checkout of ldmtorch, or `pip install {package}`"
    return InputError(f"{need} {package}: {advice}")
