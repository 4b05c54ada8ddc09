"""The autoregressive HMM as a whole: its regimes together with its frames."""
