"""An acoustic model whose context comes from networks: the hybrids and the Merlin-style baselines."""

from collections.abc import Iterator, Sequence
from itertools import tee
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from ldmtorch.distributions import SequenceDistribution, Transformed
from ldmtorch.errors import InputError
from ldmtorch.models._base import AcousticModel, Prediction, Script
from ldmtorch.models._inputs import RATES, Inputs, timing_features
from ldmtorch.models._specs import Spec, build_module, normalize_spec
from ldmtorch.nn import FeedForwardLSTM
from ldmtorch.nn._networks.context import Memory, repeat_rows
from ldmtorch.nn._networks.dropout import Dropout
from ldmtorch.nn._networks.durations import DurationNetwork
from ldmtorch.speech import Utterance


class NeuralModel(AcousticModel):
    """Up to three networks, at the rates of phones, sub-phones and frames, under an output layer.

    Each network reads the output of the one before (the first reads the answers to the questions) and the
    timing at its own rate. With no frame network the layer takes one row for each sub-phone. One layer
    covers the mel-cepstra, a second log F0 and aperiodicity, and a logistic unit the voicing.

    Args:
        num_questions, num_mcep, num_features, num_states: sizes, which the corpus decides.
        layer: spec of the output layer, built as `cls(in_features, out_features, **init_args)`.
        source_layer: the same for log F0 and aperiodicity; by default `layer`.
        phone_network, segment_network, frame_network: specs, built as `cls(in_features, **init_args)` and
            called as `network(inputs [B, T, F], lengths)`.
        answer_dropout: probability of hiding each answer in training.
        correlated: learn one matrix that mixes the mel-cepstra's departures from their mean. It raises the
            likelihood and shapes samples; the mean is the layer's own. For layers with independent features.
        classes: the classes that specs may name beside ldmtorch's own.
    """

    kind = "neural"
    answer_min: Tensor
    answer_range: Tensor

    def __init__(
        self,
        num_questions: int,
        num_mcep: int,
        num_features: int,
        num_states: int,
        *,
        layer: Spec,
        source_layer: Spec | None = None,
        phone_network: Spec | None = None,
        segment_network: Spec | None = None,
        frame_network: Spec | None = None,
        answer_dropout: float = 0.0,
        correlated: bool = False,
        classes: Sequence[type[nn.Module]] = (),
    ) -> None:
        super().__init__(num_features, num_states)
        if segment_network is None and frame_network is None:
            raise InputError("a neural model needs a segment_network or a frame_network")
        given = {
            "layer": layer,
            "source_layer": source_layer or layer,
            "phone_network": phone_network,
            "segment_network": segment_network,
            "frame_network": frame_network,
        }
        specs = {name: normalize_spec(spec, name) for name, spec in given.items() if spec is not None}
        self._config = {
            "num_questions": num_questions,
            "num_mcep": num_mcep,
            "num_features": num_features,
            "num_states": num_states,
            "answer_dropout": answer_dropout,
            "correlated": correlated,
            **specs,
        }
        self.stream_sizes = [num_mcep, num_features - num_mcep]
        self.register_buffer("answer_min", torch.zeros(num_questions))
        self.register_buffer("answer_range", torch.ones(num_questions))
        self.answer_dropout = Dropout(answer_dropout)
        self.networks = nn.ModuleDict()
        width = num_questions
        for rate in RATES:
            if spec := specs.get(f"{rate}_network"):
                width += timing_features(rate, num_states)
                self.networks[rate] = build_module(spec, classes, width)
                width = _output_width(self.networks[rate], width)
        self.layers = nn.ModuleList(
            build_module(specs[name], classes, width, size)
            for name, size in zip(("layer", "source_layer"), self.stream_sizes, strict=True)
        )
        options = specs["layer"].get("init_args", {})
        if correlated and (options.get("latent_features") or "full" in options.values()):
            raise InputError("correlated needs a layer with one independent channel for each feature")
        # Stored as its departure from the identity, towards which weight decay then pulls it.
        self.unmixing = nn.Parameter(torch.zeros(num_mcep, num_mcep)) if correlated else None
        self.voicing = nn.Linear(width, 1)
        self.durations = DurationNetwork(num_questions, num_states)

    def config(self) -> dict[str, Any]:
        return dict(self._config)

    def num_parameters(self) -> int:
        parts = (self.networks, self.layers, self.voicing)
        count = sum(parameter.numel() for part in parts for parameter in part.parameters())
        return count + (0 if self.unmixing is None else self.unmixing.numel())

    def scale_answers(self, answers: Tensor) -> Tensor:
        """Map the range that each answer had in training to Merlin's [0.01, 0.99]."""
        return 0.01 + 0.98 * ((answers - self.answer_min) / self.answer_range).clamp(0, 1)

    def _context(self, inputs: Inputs, memory: Memory | None = None) -> tuple[Tensor, Tensor | None, Tensor]:
        """The layers' context, the durations of its rows unless they are frames, and the voicing logits."""
        hidden, source = self.answer_dropout(self.scale_answers(inputs.answers)), "phone"
        for rate, network in self.networks.items():
            rows, index = hidden.flatten(0, 1), inputs.owners(source, rate)
            timing = inputs.timing(rate).to(self.answer_min.dtype)
            if _is_built_in(network):
                hidden = network._forward_repeated(rows, index, timing, inputs.lengths(rate), memory)
            else:
                hidden = network(torch.cat([repeat_rows(rows, index), timing], dim=-1), inputs.lengths(rate))
            source = rate
        logits = self.voicing(hidden).float()
        if source == "frame":
            return hidden, None, logits[..., 0]
        logits = repeat_rows(logits.flatten(0, 1), inputs.owners(source, "frame"))
        return hidden, inputs.durations.flatten(1), logits[..., 0]

    def forward(self, inputs: Inputs) -> tuple[tuple[SequenceDistribution, ...], Tensor]:
        """The distribution of each stream, and the voicing logits `[B, T]`."""
        hidden, durations, logits = self._context(inputs)
        if durations is None:
            mcep, source = (layer(hidden, inputs.lengths("frame")) for layer in self.layers)
        else:
            mcep, source = (layer(hidden, durations=durations) for layer in self.layers)
        if self.unmixing is not None:
            identity = torch.eye(len(self.unmixing), device=self.unmixing.device)
            mcep = Transformed(mcep, identity + self.unmixing, keep_mean=True)
        return (mcep, source), logits

    def predict_durations(self, script: Script) -> Tensor:
        return self.durations(self.scale_answers(script.answers)[None])[0]

    def natural_durations(self, utterance: Utterance) -> Tensor:
        return torch.as_tensor(utterance.labels.durations)

    def predict(self, script: Script, durations: Tensor, *, rho: float | None = None) -> Prediction:
        if rho is not None:
            raise InputError("rho needs a voice whose LDM restarts at each segment; this one runs on")
        streams, logits = self(Inputs.collate([script.answers], [durations]))
        return Prediction(streams, logits.sigmoid())

    def stream(self, script: Script, durations: Tensor) -> Iterator[Tensor]:
        causal = all(_is_built_in(net) and net.causal for net in self.networks.values())
        if not (causal and all(hasattr(layer, "stream") for layer in self.layers)):
            return super().stream(script, durations)
        return self._stream(script, durations)

    @torch.no_grad()
    def _stream(self, script: Script, durations: Tensor) -> Iterator[Tensor]:
        memory: Memory = {}
        phones = (
            self._context(Inputs.collate([answers[None]], [frames[None]]), memory)
            for answers, frames in zip(script.answers, durations, strict=True)
            if frames.any() or len(self.networks) > ("frame" in self.networks)
        )
        for_voicing, *for_layers = tee((phone for phone in phones if phone[2].numel()), 1 + len(self.layers))
        layers: list[Any] = list(self.layers)
        means = [
            layer.stream(hidden if frames is None else (hidden, frames) for hidden, frames, _ in chunks)
            for layer, chunks in zip(layers, for_layers, strict=True)
        ]
        for (_, _, logits), *parts in zip(for_voicing, *means, strict=True):
            yield torch.cat([*parts, logits.sigmoid()[..., None]], dim=-1)[0]


def _is_built_in(network: nn.Module) -> TypeGuard[FeedForwardLSTM]:
    return type(network).forward is FeedForwardLSTM.forward


def _output_width(network: nn.Module, in_features: int) -> int:
    if isinstance(width := getattr(network, "out_features", None), int):
        return width
    with torch.no_grad():
        width = network.eval()(torch.zeros(1, 32, in_features), torch.tensor([32])).shape[-1]
    network.train()
    return width
