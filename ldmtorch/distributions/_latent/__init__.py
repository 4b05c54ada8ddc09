"""Models written above the Kalman filters: as matrices, side by side, or for their hidden state."""
