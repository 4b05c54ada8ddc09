"""Making an ONNX model small: 8-bit weights, and nothing of the machine that traced it."""

from typing import Any, NamedTuple

import numpy as np

from ldmtorch.voice._onnx.file import import_extra

# Smaller matrices hold a fraction of a percent of the bytes.
_LEAST_WEIGHTS = 1024


class _Rounded(NamedTuple):
    levels: np.ndarray
    step: np.ndarray
    error: float


def _rounded(weights: np.ndarray, axis: int) -> _Rounded:
    """Whole numbers from -127 to 127, times one step for each line along `axis`."""
    step = (np.abs(weights).max(axis, keepdims=True) / 127).clip(min=np.finfo(np.float32).tiny)
    levels = (weights / step).round()
    return _Rounded(levels.astype(np.int8), step, float(np.square(levels * step - weights).sum()))


def store_as_int8(graph: Any) -> None:
    """Store the matrices of a `GraphProto` in 8 bits, behind nodes that turn them back into float32.

    A runtime folds those nodes when it loads the file, so activations are never rounded.
    """
    onnx = import_extra("onnx")
    kept, widening = [], []
    for tensor in graph.initializer:
        weights, name = onnx.numpy_helper.to_array(tensor), tensor.name
        is_small = weights.size < _LEAST_WEIGHTS or weights.squeeze().ndim < 2
        # The speakers' statistics set every frame's level and pitch, so they stay exact.
        if weights.dtype != np.float32 or is_small or "speaker_table" in name:
            kept.append(onnx.numpy_helper.from_array(weights, name))
            continue
        # The exporter transposes some matrices and not others, so the better axis is found by trying.
        axes = [axis for axis, size in enumerate(weights.shape) if size >= min(16, max(weights.shape))]
        best = min((_rounded(weights, axis) for axis in axes), key=lambda each: each.error)
        kept.append(onnx.numpy_helper.from_array(best.levels, f"{name}.int8"))
        kept.append(onnx.numpy_helper.from_array(best.step, f"{name}.step"))
        widening += [
            onnx.helper.make_node("Cast", [f"{name}.int8"], [f"{name}.levels"], to=onnx.TensorProto.FLOAT),
            onnx.helper.make_node("Mul", [f"{name}.levels", f"{name}.step"], [name]),
        ]
    del graph.initializer[:]
    graph.initializer.extend(kept)
    for node in reversed(widening):
        graph.node.insert(0, node)


def strip_notes(graph: Any) -> None:
    """Drop the exporter's notes from a `GraphProto`. They are large, and hold the paths of source files."""
    del graph.value_info[:]
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]
        part.ClearField("doc_string")
    for node in graph.node:
        node.ClearField("name")
        for attribute in node.attribute:
            if attribute.HasField("g"):
                strip_notes(attribute.g)
