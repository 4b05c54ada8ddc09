"""Questions, which turn labels into numbers."""
