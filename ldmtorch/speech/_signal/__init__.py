"""Audio, acoustic features and the WORLD vocoder."""
