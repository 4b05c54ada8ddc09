"""A state-space model given as the textbook's matrices, with its prior on the first frame."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import check_lengths, has_values, working_dtype
from ldmtorch._backend.covariance import check_covariance
from ldmtorch._backend.options import check_count
from ldmtorch.distributions._arguments import check_values
from ldmtorch.distributions._state import SequenceState

# The axes of each argument when it is constant.
_AXES = {
    "transition": "nn",
    "state_covariance": "nn",
    "bias": "n",
    "loading": "Dn",
    "noise_covariance": "DD",
    "offset": "D",
    "initial_mean": "n",
    "initial_covariance": "nn",
}
_DYNAMICS = ("transition", "state_covariance", "bias")


def state_space(
    given: dict[str, Any],
    num_frames: int | None,
    lengths: Tensor | None,
    state: SequenceState | None,
    validate: bool,
) -> ops.StateSpace:
    """The model of the arguments of `from_matrices`. With a `state`, its first frame is like any other."""
    parts = _with_leading_axes(_as_tensors(given))
    like, sizes = parts["transition"], {"n": parts["transition"].shape[-1], "D": parts["loading"].shape[-2]}
    zeros, unit = (
        like.new_zeros(1, 1, sizes["n"]),
        torch.eye(sizes["n"], dtype=like.dtype, device=like.device),
    )
    prior = parts["initial_covariance"][:, 0].diagonal(0, 1, 2) if "initial_covariance" in parts else None
    prior = prior if prior is not None and prior.shape[1] == sizes["n"] else None
    parts = {"bias": zeros, "initial_mean": zeros, "initial_covariance": unit[None, None]} | parts
    frames = max(part.shape[1] for part in parts.values()) if num_frames is None else num_frames
    if num_frames is None and frames == 1:
        raise ValueError("num_frames must be given when every matrix is constant, got None")
    check_count("num_frames", frames, 0)
    batches = [len(part) for part in parts.values()] + ([] if lengths is None else [len(lengths)])
    batches += [len(state.mean)] if isinstance(state, SequenceState) else []
    batch = next((size for size in batches if size != 1), 1)
    lengths = None if lengths is None else check_lengths(lengths, like.new_empty(batch, frames, 0))

    for name, part in parts.items():
        skips = name in _DYNAMICS and state is None  # Nothing leads into the first frame.
        steps = [1] if name.startswith("initial") else [1, frames, frames - 1][: 2 + skips]
        shape = [sizes[axis] for axis in _AXES[name]]
        if len(part) not in (1, batch) or part.shape[1] not in steps or list(part.shape[2:]) != shape:
            raise _misshapen(name, given[name], batch, frames, shape)
        if skips and part.shape[1] > 1:
            part = part[:, part.shape[1] - frames + 1 :]
            parts[name] = part = torch.cat([torch.zeros_like(part[:, :1]), part], 1)
        if validate:
            ends = lengths if part.shape[1] == frames else None
            ends = ends.amax(0, keepdim=True) if ends is not None and len(part) == 1 else ends
            check_values(name, part, "finite", ends)
            if name.endswith("covariance"):
                parts[name] = check_covariance(name, part, ends, prior if name in _DYNAMICS else None)

    def framed(part: Tensor) -> Tensor:
        return part.expand(batch, frames, *part.shape[2:])

    def compact(part: Tensor) -> Tensor:
        return part[0, 0] if part.shape[:2] == (1, 1) else framed(part)

    if state is None and frames:
        firsts = torch.zeros_like(unit)[None, None], parts["initial_covariance"], parts["initial_mean"]
        for name, first in zip(_DYNAMICS, firsts, strict=True):
            first, rest = torch.broadcast_tensors(first, parts[name])
            parts[name] = torch.cat([first[:, :1], rest.expand(-1, frames, *rest.shape[2:])[:, 1:]], 1)
    noise, is_single = parts["noise_covariance"], sizes["D"] == 1
    return ops.StateSpace(
        framed(parts["transition"])[..., None],
        framed(parts["bias"]),
        None,
        compact(noise[..., 0]) if is_single else None,
        compact(parts["loading"]),
        lengths,
        transition="full",
        offset=compact(parts["offset"]) if "offset" in parts else None,
        state_covariance=compact(parts["state_covariance"]),
        noise_covariance=None if is_single else compact(noise),
    )


def _as_tensors(given: dict[str, Any]) -> dict[str, Tensor]:
    """Numbers, lists and whole-numbered arrays take the dtype and the device of the tensors beside them."""
    typed = [torch.as_tensor(value) for value in given.values() if isinstance(value, Tensor | np.ndarray)]
    floats = [value for value in typed if value.is_floating_point()]
    dtype = working_dtype(*floats) if floats else torch.get_default_dtype()
    device = next((value.device for value in typed if not value.is_cpu), None)
    parts = {}
    for name, value in given.items():
        if value is None and name in ("bias", "offset", "initial_mean", "initial_covariance"):
            continue
        if isinstance(value, Tensor) and value.is_floating_point() and name.endswith("covariance"):
            parts[name] = value.to(device)  # Its dtype says how much rounding it may hold.
            continue
        if _holds_tensors(value):  # Converting it would drop their gradients.
            raise ValueError(f"{name} must be one tensor, got a list that holds tensors: use torch.stack")
        try:
            parts[name] = torch.as_tensor(value, dtype=dtype, device=device)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"{name} must be a tensor, an array or numbers, got {value!r}") from None
    return parts


def _holds_tensors(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(v, Tensor) or _holds_tensors(v) for v in value)


def _with_leading_axes(parts: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each as `[B or 1, T or 1, ...]`."""
    full = {}
    for name, part in parts.items():
        leading = part.ndim - len(_AXES[name])
        if leading == 1 and name.startswith("initial"):
            part = part[:, None]
        elif leading == 1 or leading > 2:
            raise _misshapen(name, part, "B", "T", list(_AXES[name]))
        full[name] = part[(None,) * (2 + len(_AXES[name]) - part.ndim)]
    return full


def _misshapen(name: str, value: Any, batch: int | str, frames: int | str, shape: list[Any]) -> ValueError:
    own = ", ".join(map(str, shape))
    leading = f"{batch} or 1" if name.startswith("initial") else f"{batch} or 1, {frames} or 1"
    return ValueError(f"{name} must have shape [{own}] or [{leading}, {own}], got {list(np.shape(value))}")


def warn_of_a_matrix(model: ops.StateSpace) -> None:
    """Warn if coefficients for two channels and two lags look like a 2 x 2 transition matrix."""
    if model.coefficients.shape[2:] != (2, 2) or not has_values(model.bias) or not model.bias.numel():
        return
    a, b, c, d = model.coefficients.detach()[:, 0].flatten(1).unbind(1)
    is_constant = (
        model.coefficients[:, 0].diagonal(0, 1, 2) == model.coefficients[:, -1].diagonal(0, 1, 2)
    ).all()
    # As lags, these would be a channel that mostly skips a frame, a coincidence, or a channel that is unused.
    has_heavy_diagonal, is_rotation = (a > 0) & (d >= 0.5) & (d > c.abs()), (a == d) & (b == -c) & (b != 0)
    is_companion = (a == 0) & (b == 1)
    is_unused = model.loading is not None and model.loading[..., 0].any() and not model.loading[..., 1].any()
    if is_unused or (is_constant and (has_heavy_diagonal | is_rotation | is_companion).all()):
        warnings.warn(
            "coefficients [B, T, 2, 2] are read as two lags for each of two channels, but look like a "
            "transition matrix. For a matrix use LinearDynamical.from_matrices, or transition='full' with "
            "coefficients[..., None]. For lags, pass transition='diagonal'.",
            UserWarning,
            stacklevel=3,
        )
