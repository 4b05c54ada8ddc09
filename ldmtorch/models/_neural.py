"""An acoustic model whose context comes from networks: the hybrids and the Merlin-style baselines."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import tee
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from ldmtorch.distributions import SequenceDistribution, Transformed
from ldmtorch.errors import InputError
from ldmtorch.models._base import AcousticModel, Prediction, Script
from ldmtorch.models._inputs import RATES, Inputs, timing_features
from ldmtorch.models._speakers import CODE_SIZE, SpeakerTable
from ldmtorch.models._specs import Spec, build_module, normalize_spec
from ldmtorch.nn import Dropout, DurationNetwork, FeedForwardLSTM, repeat_rows
from ldmtorch.speech import Stream, Utterance

_SOURCE = ("log_f0", "bap")


class _Rows(NamedTuple):
    """A network's output `[B, rows, F]`, with a row for each phone, sub-phone or frame."""

    values: Tensor
    rate: str


class _Context(NamedTuple):
    """What the layers read, the `durations` of its rows unless they are frames, and the voicing logits."""

    hidden: Tensor
    durations: Tensor | None
    logits: Tensor


class NeuralModel(AcousticModel):
    """Up to three networks, at the rates of phones, sub-phones and frames, under an output layer.

    Each network reads the output of the one before (the first reads the answers to the questions) and the
    timing at its own rate, then any speaker's code. With no frame network the layers take one row for each
    sub-phone. Each stream has a layer, except that log F0 and aperiodicity share one unless `stream_layers`
    names either. A logistic unit gives the voicing.

    Args:
        num_questions, num_mcep, num_features, num_states: sizes, which the corpus decides. With no audio,
            `num_mcep` is 0.
        layer: spec of the output layer, built as `cls(in_features, out_features, **init_args)`.
        source_layer: the same for log F0 and aperiodicity; by default `layer`.
        stream_layers: the same for single streams, by name; None stands for the stream's default.
        own_streams: the arguments of a `Stream` for each of the user's.
        speakers: their names.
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
        stream_layers: Mapping[str, Spec | None] | None = None,
        own_streams: Mapping[str, Mapping[str, Any]] | None = None,
        speakers: Sequence[str] = (),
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
        chosen = {
            name: spec and normalize_spec(spec, f"streams.{name}.layer")
            for name, spec in (stream_layers or {}).items()
        }
        self.own_streams = {name: Stream(**values) for name, values in sorted((own_streams or {}).items())}
        self.speakers, self.has_audio = tuple(speakers), num_mcep > 0
        optional = {
            "stream_layers": chosen,
            "own_streams": {name: stream.to_dict() for name, stream in self.own_streams.items()},
            "speakers": list(speakers),
        }
        self._config: dict[str, Any] = {
            "num_questions": num_questions,
            "num_mcep": num_mcep,
            "num_features": num_features,
            "num_states": num_states,
            "answer_dropout": answer_dropout,
            "correlated": correlated,
            **specs,
            **{key: value for key, value in optional.items() if value},
        }
        self.stream_sizes = [sum(widths.values()) for widths in self.layer_streams]
        code_size = CODE_SIZE if speakers else 0
        self.register_buffer("answer_min", torch.zeros(num_questions))
        self.register_buffer("answer_range", torch.ones(num_questions))
        self.answer_dropout = Dropout(answer_dropout)
        self.networks = nn.ModuleDict()
        width = num_questions
        for rate in RATES:
            if spec := specs.get(f"{rate}_network"):
                width += timing_features(rate, num_states) + code_size
                self.networks[rate] = build_module(spec, classes, width)
                width = _output_width(self.networks[rate], width)
        self.layers = nn.ModuleList()
        for (name, *_), size in zip(self.layer_streams, self.stream_sizes, strict=True):
            default = specs["source_layer" if name in _SOURCE else "layer"]
            self.layers.append(build_module(chosen.get(name) or default, classes, width, size))
        correlated = correlated and self.has_audio
        if correlated and not getattr(self.layers[0], "independent_features", True):
            raise InputError("correlated needs a layer with one independent channel for each feature")
        # Stored as its departure from the identity, towards which weight decay then pulls it.
        self.unmixing = nn.Parameter(torch.zeros(num_mcep, num_mcep)) if correlated else None
        self.voicing = nn.Linear(width, 1) if self.has_audio else None
        self.durations = DurationNetwork(num_questions + code_size, num_states)
        if speakers:
            self.speaker_table = SpeakerTable(len(speakers), num_features, num_mcep)
            self.speaker = speakers[0] if len(speakers) == 1 else None

    @property
    def layer_streams(self) -> list[dict[str, int]]:
        """For each layer, the streams that it covers and their widths."""
        own = [{name: stream.width} for name, stream in self.own_streams.items()]
        if not self.has_audio:
            return own
        num_mcep = self._config["num_mcep"]
        num_bap = (
            self._config["num_features"] - num_mcep - 1 - sum(s.width for s in self.own_streams.values())
        )
        source = [{"log_f0": 1, "bap": num_bap}]
        if any(name in self._config.get("stream_layers", ()) for name in _SOURCE):
            source = [{"log_f0": 1}, {"bap": num_bap}]
        return [{"mcep": num_mcep}, *source, *own]

    def config(self) -> dict[str, Any]:
        return dict(self._config)

    def num_parameters(self) -> int:
        parts = (self.networks, self.layers, self.voicing, self.speaker_table if self.speakers else None)
        count = sum(parameter.numel() for part in parts if part for parameter in part.parameters())
        return count + (0 if self.unmixing is None else self.unmixing.numel())

    def scale_answers(self, answers: Tensor) -> Tensor:
        """Map the range that each answer had in training to Merlin's [0.01, 0.99]."""
        return 0.01 + 0.98 * ((answers - self.answer_min) / self.answer_range).clamp(0, 1)

    def _with_code(self, rows: Tensor, speakers: Tensor | None) -> Tensor:
        """`rows` `[B, N, F]`, each followed by its speaker's code."""
        if not self.speakers:
            return rows
        codes = self.speaker_table.codes
        code = codes[self._row(self.speaker)] if speakers is None else codes[speakers, None]
        return torch.cat([rows, code.to(rows.dtype).expand(*rows.shape[:2], CODE_SIZE)], dim=-1)

    def _context(self, inputs: Inputs) -> _Context:
        answers = self.answer_dropout(self.scale_answers(inputs.answers))
        return self._read_out(
            self._run_networks(_Rows(answers, "phone"), inputs, list(self.networks)), inputs
        )

    def _run_networks(
        self, rows: _Rows, inputs: Inputs, rates: Sequence[str], memory: dict | None = None
    ) -> _Rows:
        """Pass `rows` through the networks at `rates`. `memory` carries their states between calls."""
        for rate in rates:
            network, lengths = self.networks[rate], inputs.lengths(rate)
            flat, index = rows.values.flatten(0, 1), inputs.owners(rows.rate, rate)
            timing = self._with_code(inputs.timing(rate).to(self.answer_min.dtype), inputs.speakers)
            if _is_built_in(network):
                rows = _Rows(network._forward_repeated(flat, index, timing, lengths, memory), rate)
            else:
                rows = _Rows(network(torch.cat([repeat_rows(flat, index), timing], dim=-1), lengths), rate)
        return rows

    def _read_out(self, rows: _Rows, inputs: Inputs) -> _Context:
        if self.voicing is None:
            logits = torch.full_like(rows.values[..., :1], -torch.inf, dtype=torch.float32)
        else:
            logits = self.voicing(rows.values).float()
        if rows.rate == "frame":
            return _Context(rows.values, None, logits[..., 0])
        logits = repeat_rows(logits.flatten(0, 1), inputs.owners(rows.rate, "frame"))
        return _Context(rows.values, inputs.durations.flatten(1), logits[..., 0])

    def forward(self, inputs: Inputs) -> tuple[tuple[SequenceDistribution, ...], Tensor]:
        """The distribution that each layer gives, and the voicing logits `[B, T]`."""
        hidden, durations, logits = self._context(inputs)
        if durations is None:
            streams = [layer(hidden, inputs.lengths("frame")) for layer in self.layers]
        else:
            streams = [layer(hidden, durations=durations) for layer in self.layers]
        if self.unmixing is not None:
            identity = torch.eye(len(self.unmixing), device=self.unmixing.device)
            streams[0] = Transformed(streams[0], identity + self.unmixing, keep_mean=True)
        return tuple(streams), logits

    def expected_durations(self, answers: Tensor, speakers: Tensor | None = None) -> Tensor:
        """The frames `[B, P, S]` expected in each sub-phone, from `answers` and `speakers` as in `Inputs`."""
        return self.durations(self._with_code(self.scale_answers(answers), speakers))

    def predict_durations(self, script: Script) -> Tensor:
        return self.expected_durations(script.answers[None])[0]

    def natural_durations(self, utterance: Utterance) -> Tensor:
        return torch.as_tensor(utterance.labels.durations)

    def predict(self, script: Script, durations: Tensor, *, rho: float | None = None) -> Prediction:
        if rho is not None:
            raise InputError("rho needs a voice whose LDM restarts at each segment; this one runs on")
        streams, logits = self(Inputs.collate([script.answers], [durations]))
        return Prediction(streams, logits.sigmoid())

    def stream(self, script: Script, durations: Tensor) -> Iterator[Tensor]:
        for layer in self.layers:
            if not hasattr(layer, "stream"):
                raise InputError(
                    f"this voice cannot stream: its {type(layer).__name__} layer has no stream()"
                )
        if "frame" in self.networks and not _can_resume(self.networks["frame"]):
            raise InputError("this voice cannot stream: its frame_network needs the whole utterance")
        return self.for_speaker(None)._stream(script, durations)

    @torch.no_grad()
    def _stream(self, script: Script, durations: Tensor) -> Iterator[Tensor]:
        for_voicing, *for_layers = tee(self._phone_contexts(script, durations), 1 + len(self.layers))
        layers: list[Any] = list(self.layers)
        means = [
            layer.stream(hidden if frames is None else (hidden, frames) for hidden, frames, _ in chunks)
            for layer, chunks in zip(layers, for_layers, strict=True)
        ]
        for context, *parts in zip(for_voicing, *means, strict=True):
            yield torch.cat([*parts, context.logits.sigmoid()[..., None]], dim=-1)[0]

    def _phone_contexts(self, script: Script, durations: Tensor) -> Iterator[_Context]:
        """The context of each phone that has frames, in turn.

        Labels and durations are known before the first frame. So a network on phones or sub-phones that
        looks ahead runs whole at the start, with those under it; the rest run a phone at a time.
        """
        rates = list(self.networks)
        ahead = max(
            (n + 1 for n, rate in enumerate(rates) if not _can_resume(self.networks[rate])), default=0
        )
        whole = _Rows(self.scale_answers(script.answers)[None], "phone")
        if ahead:
            whole = self._run_networks(whole, Inputs.collate([script.answers], [durations]), rates[:ahead])
        memory: dict = {}
        by_phone = whole.values[0].unflatten(0, (len(durations), -1))
        for answers, frames, values in zip(script.answers, durations, by_phone, strict=True):
            inputs = Inputs.collate([answers[None]], [frames[None]])
            # A phone with no frames still moves the states of the slower networks.
            remaining = [rate for rate in rates[ahead:] if rate != "frame" or frames.any()]
            rows = self._run_networks(_Rows(values[None], whole.rate), inputs, remaining, memory)
            if frames.any():
                yield self._read_out(rows, inputs)


def _can_resume(network: nn.Module) -> bool:
    """Whether a network gives the same output piece by piece as it does whole."""
    return _is_built_in(network) and network.causal


def _is_built_in(network: nn.Module) -> TypeGuard[FeedForwardLSTM]:
    return type(network).forward is FeedForwardLSTM.forward


def _output_width(network: nn.Module, in_features: int) -> int:
    if isinstance(width := getattr(network, "out_features", None), int):
        return width
    with torch.no_grad():
        width = network.eval()(torch.zeros(1, 32, in_features), torch.tensor([32])).shape[-1]
    network.train()
    return width
