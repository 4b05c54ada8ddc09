"""Text: transcripts and prompts, and the way from English to the labels of a voice."""
