"""Text: transcripts and prompts, and the way from English to the labels of a voice."""

from ldmtorch.speech._transcripts import columns  # noqa: F401
