"""The Kalman filter for coupled channels: a loading, a full transition or a full covariance.

It holds a state as independent sources, `s = mean + L u` with `Cov(u) = diag(d)` and L unit lower triangular.
A frame adds the sources of its noise, and then turns pairs of sources until L is triangular again. No
variance is ever the difference of two others, so any may be zero, or 1e18 times another. Each turn goes on a
tape, and smoothing and every gradient are that tape played again on other matrices.

| file | job |
|---|---|
| `steps` | one frame of the filter. Read it first |
| `sensor` | a frame's observations, reduced to as many as the state has channels |
| `smoothing` | what the later frames say of the sources, and what the earlier ones ask of them |
| `reverse` | one frame of the gradient |
| `moments` | means and covariances from the sources, and their gradients back into them |
| `rows`, `memory` | small matrix algebra, and every array by name |
| `kernel`, `batch`, `operators` | the passes over a sequence, over a batch, and as a torch operator |
| `tracks` | the means alone, for many sequences that share their covariances |
"""
