"""Linear recursions, the autoregressive density, and the limit on their growth."""
