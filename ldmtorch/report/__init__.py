"""Pictures of a trained voice, and the page that compares runs."""

from ldmtorch.report._compare import compare
from ldmtorch.report._demo import demo
from ldmtorch.report._noise import compare_in_noise
from ldmtorch.report._plot import plot
from ldmtorch.report._scores import paired_difference

__all__ = ["compare", "compare_in_noise", "demo", "paired_difference", "plot"]
