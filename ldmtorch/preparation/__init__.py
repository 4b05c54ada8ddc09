"""What runs before any voice exists: preparing a corpus, aligning it, and finding sub-phones."""

from ldmtorch.preparation._align import align
from ldmtorch.preparation._corpus_alignment import AlignmentResult
from ldmtorch.preparation._prepare import prepare

__all__ = ["AlignmentResult", "align", "prepare"]
