"""The standard and trajectory HMMs: the layer and its EM."""
