"""A voice from end to end: preparing and aligning recordings, and speaking with what was trained."""

from ldmtorch.voice._synthesize import synthesize
from ldmtorch.voice._voice import Voice

__all__ = ["Voice", "synthesize"]
