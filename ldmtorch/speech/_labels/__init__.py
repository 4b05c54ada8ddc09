"""Labels and transcripts: what is said, and when."""
