"""A voice from end to end: preparing and aligning recordings, and speaking with what was trained."""

from ldmtorch.preparation import AlignmentResult, align, prepare
from ldmtorch.voice._synthesize import synthesize
from ldmtorch.voice._voice import Voice

__all__ = ["AlignmentResult", "Voice", "align", "prepare", "synthesize"]
