"""Draws of the path of a Markov chain."""

import torch
from torch import Tensor


def draw_paths(first: Tensor, moves: Tensor, count: int) -> Tensor:
    """`count` paths for each sequence, long `[count * B, T]`.

    Args:
        first: `[B, S]`, weights of the first state.
        moves: `[B, T-1, S, S]`, weights of going from a row to a column. A row need not add up to 1.
    """
    # Each frame draws a successor for every state at once, and these maps are composed by doubling.
    totals = torch.cat([first[:, None, None].expand(-1, 1, first.shape[1], -1), moves], 1).cumsum(-1)
    uniform = torch.rand(count, *totals.shape[:2], 1, dtype=totals.dtype, device=totals.device)
    levels = ((1 - uniform) * totals[..., -1]).movedim(0, -1).contiguous()
    maps = torch.searchsorted(totals, levels).movedim(-1, 0).flatten(0, 1)
    reach = 1
    while reach < maps.shape[1]:
        maps = torch.cat([maps[:, :reach], maps[:, reach:].gather(2, maps[:, :-reach])], 1)
        reach *= 2
    return maps[..., 0]
