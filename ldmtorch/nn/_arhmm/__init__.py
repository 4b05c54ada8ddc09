"""The autoregressive HMM: the layer and its EM."""
