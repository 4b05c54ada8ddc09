"""A voice from end to end: preparing and aligning recordings, and speaking with what was trained."""

from ldmtorch.voice._align import align
from ldmtorch.voice._corpus_alignment import AlignmentResult
from ldmtorch.voice._prepare import prepare
from ldmtorch.voice._synthesize import synthesize
from ldmtorch.voice._voice import Voice

__all__ = ["AlignmentResult", "Voice", "align", "prepare", "synthesize"]
