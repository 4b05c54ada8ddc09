"""Scores for your own training loop: `torchmetrics` metrics of padded batches, reduced across processes."""

from ldmtorch.metrics._frames import F0Error, MelCepstralDistortion, VoicingError

__all__ = ["F0Error", "MelCepstralDistortion", "VoicingError"]
