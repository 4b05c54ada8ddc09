"""LSTMs written straight as ONNX's own. For a dynamic length, torch is slow to trace one."""

import torch
from torch import Tensor, nn


class _OnnxLSTM(nn.Module):
    """Stands for an `nn.LSTM` during an export. It computes nothing outside one."""

    def __init__(self, lstm: nn.LSTM) -> None:
        super().__init__()
        self.hidden_size, self.batch_first = lstm.hidden_size, lstm.batch_first
        self.sides = ("", "_reverse") if lstm.bidirectional else ("",)

        def gates(name: str, layer: int) -> Tensor:
            """Both directions' weights, from torch's order of gates (i, f, g, o) to ONNX's (i, o, f, g)."""
            both = torch.stack([getattr(lstm, f"{name}_l{layer}{side}").detach() for side in self.sides])
            return both.unflatten(1, (4, -1))[:, [0, 3, 1, 2]].flatten(1, 2)

        self.layers = nn.ModuleList(
            nn.ParameterList(
                [
                    gates("weight_ih", n),
                    gates("weight_hh", n),
                    torch.cat([gates("bias_ih", n), gates("bias_hh", n)], 1),
                ]
            )
            for n in range(lstm.num_layers)
        )

    def forward(
        self, x: Tensor, state: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        x, sides = x.transpose(0, 1) if self.batch_first else x, len(self.sides)
        attributes = {
            "hidden_size": self.hidden_size,
            "direction": "forward" if sides == 1 else "bidirectional",
        }
        state_shape, ends = (sides, x.shape[1], self.hidden_size), []
        for index, weights in enumerate(self.layers):
            start = [] if state is None else [None, *(part.split(sides)[index] for part in state)]
            x, *end = torch.onnx.ops.symbolic_multi_out(
                "LSTM",
                [x, *weights.parameters(), *start],
                attributes,  # type: ignore[arg-type]
                dtypes=[x.dtype] * 3,
                shapes=[(x.shape[0], *state_shape), state_shape, state_shape],
            )
            x = x.transpose(1, 2).flatten(2)
            ends.append(end)
        return x.transpose(0, 1) if self.batch_first else x, tuple(map(torch.cat, zip(*ends, strict=True)))


def replace_lstms(module: nn.Module) -> None:
    """Replace the plain LSTMs within a module. Those with projections or no bias are left to torch."""
    for name, child in list(module.named_children()):
        if type(child) is nn.LSTM and child.bias and not child.proj_size:
            setattr(module, name, _OnnxLSTM(child))
        else:
            replace_lstms(child)
