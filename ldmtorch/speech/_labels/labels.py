"""Phones in context, with the frames that their sub-phones last."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

SILENCES = frozenset(
    {"sil", "pau", "#", "sp", "h#", "ssil", "silb", "sile", "<sil>", "!sil", "<p:>"}
    | {"<p>", "[sil]", "{sl}", "<eps>", "_"}
)
"""The names of silences and pauses, in lower case."""

# A phone's name may hold the marks that separate phones in a context; there they take their full-width forms.
_ESCAPE = {ord(mark): ord(mark) + 0xFEE0 for mark in "^~-+=/[]"}
_UNESCAPE = {wide: mark for mark, wide in _ESCAPE.items()}


def is_full_context(context: str) -> bool:
    """Whether a label has the form `left-phone+right`, at least. Ossian's have nothing on the left."""
    return 0 <= context.find("-") < context.rfind("+") - 1


def phone_of(context: str) -> str:
    """The phone that a label is about."""
    if not is_full_context(context):
        return context
    return context.partition("-")[2].partition("+")[0].translate(_UNESCAPE)


def in_context(phone: str) -> str:
    """A phone's name as a label spells it."""
    return "_".join(phone.split()).translate(_ESCAPE)


def phone_contexts(phones: Sequence[str]) -> tuple[str, ...]:
    """Give each bare phone its two neighbours on either side, spelled as HTS spells them."""
    row = ["x", "x", *map(in_context, phones), "x", "x"]
    return tuple("{}^{}-{}+{}={}@x_x".format(*row[start : start + 5]) for start in range(len(phones)))


def _as_durations(values: ArrayLike, name: str, shape: str) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != shape.count(",") + 1 or 0 in array.shape[1:]:
        raise ValueError(f"{name} must have shape {shape}, got {list(array.shape)}")
    if array.dtype.kind not in "iu":
        raise ValueError(f"{name} must be whole numbers of frames, got {array.dtype}")
    if array.min(initial=0) < 0:
        raise ValueError(f"{name} must not be negative, got {array.min()}")
    return array.astype(np.int64, copy=False)


@dataclass(frozen=True, eq=False)
class Labels:
    """The P phones of an utterance.

    Args:
        contexts: each phone's label.
        durations: [P, S] the frames of each sub-phone. S is 1 for phone-aligned labels; None is untimed.

    >>> labels = Labels(("x^x-sil+hh=ay", "x^sil-hh+ay=x", "sil^hh-ay+x=x"), np.array([[20], [12], [30]]))
    >>> labels.phones, labels.speech_frames
    (('sil', 'hh', 'ay'), slice(20, 62, None))
    """

    contexts: tuple[str, ...]
    durations: np.ndarray | None = None

    def __post_init__(self) -> None:
        if isinstance(self.contexts, str):
            raise ValueError(f"contexts must be a sequence of labels, got the one string {self.contexts!r}")
        object.__setattr__(self, "contexts", tuple(self.contexts))
        for context in self.contexts:
            if not isinstance(context, str) or context.split() != [context]:
                raise ValueError(f"contexts must be strings with no spaces, got {context!r:.60}")
        if self.durations is not None:
            durations = _as_durations(self.durations, "durations", "[P, S]")
            if len(durations) != len(self):
                raise ValueError(
                    f"durations must have a row for each of {len(self)} phones, got {len(durations)}"
                )
            object.__setattr__(self, "durations", durations)

    @classmethod
    def from_phones(cls, phones: Sequence[str], durations: np.ndarray | None = None) -> "Labels":
        """Labels for bare phones, whose context is their two neighbours on either side.

        >>> Labels.from_phones(["sil", "a"]).contexts
        ('x^x-sil+a=x@x_x', 'x^sil-a+x=x@x_x')
        """
        if isinstance(phones, str):
            raise ValueError(f"phones must be a sequence of names, got the one string {phones!r}")
        return cls(phone_contexts(phones), durations)

    def __len__(self) -> int:
        return len(self.contexts)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or self.contexts != other.contexts:
            return False
        if self.durations is None or other.durations is None:
            return self.durations is other.durations
        return np.array_equal(self.durations, other.durations)

    @cached_property
    def phones(self) -> tuple[str, ...]:
        """The phones' names."""
        return tuple(map(phone_of, self.contexts))

    @property
    def is_silence(self) -> np.ndarray:
        """[P] bool: silences and pauses, however they are spelled."""
        return np.array([phone.lower() in SILENCES for phone in self.phones], dtype=bool)

    @property
    def phone_frames(self) -> np.ndarray:
        """[P] the frames of each phone."""
        if self.durations is None:
            raise ValueError("these labels have no times")
        return self.durations.sum(axis=1)

    @property
    def num_frames(self) -> int:
        """The frames of the whole utterance."""
        return int(self.phone_frames.sum())

    @property
    def speech_frames(self) -> slice:
        """The frames between the leading and the trailing silence; all of them if there is no speech."""
        frames = self.phone_frames
        spoken = np.flatnonzero(~self.is_silence & (frames > 0))
        if not len(spoken):
            return slice(0, self.num_frames)
        return slice(int(frames[: spoken[0]].sum()), int(frames[: spoken[-1] + 1].sum()))


def split_evenly(phone_frames: ArrayLike, num_states: int = 5) -> np.ndarray:
    """Share the frames [P] of each phone among its sub-phones: [P, S]. Short phones leave some empty.

    >>> split_evenly([10, 7, 1]).tolist()
    [[2, 2, 2, 2, 2], [1, 2, 1, 2, 1], [0, 0, 1, 0, 0]]
    """
    frames = _as_durations(phone_frames, "phone_frames", "[P]")
    if num_states < 1:
        raise ValueError(f"num_states must be at least 1, got {num_states}")
    return np.diff((2 * frames[:, None] * np.arange(num_states + 1) + num_states) // (2 * num_states), axis=1)


def frame_features(durations: ArrayLike) -> np.ndarray:
    """Merlin's nine positions of each frame, float32 [T, 9], from sub-phone durations [P, S].

    For frame i of n in sub-phone s (from 1), in a phone of p frames with b before that sub-phone:
    (i+1)/n, (n-i)/n, n, s, S+1-s, p, n/p, (p-i-b)/p, (b+i+1)/p.
    """
    durations = _as_durations(durations, "durations", "[P, S]")
    num_states, flat, phone_frames = durations.shape[1], durations.ravel(), durations.sum(axis=1)
    segment = np.repeat(np.arange(flat.size), flat)
    phone, state = np.divmod(segment, num_states)
    frame = np.arange(len(segment))
    i = frame - (flat.cumsum() - flat)[segment]
    in_phone = frame - (phone_frames.cumsum() - phone_frames)[phone]
    n, p = flat[segment], phone_frames[phone]
    columns = [(i + 1) / n, (n - i) / n, n, state + 1, num_states - state]
    columns += [p, n / p, (p - in_phone) / p, (in_phone + 1) / p]
    return np.stack(columns, axis=1, dtype=np.float32)
