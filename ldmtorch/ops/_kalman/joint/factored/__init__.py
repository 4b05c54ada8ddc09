"""The filter for coupled channels in factored form.

It holds a state as independent sources, `s = mean + L u` with `Cov(u) = diag(d)` and L unit lower triangular.
A frame adds the sources of its noise, and then turns pairs of sources until L is triangular again. No
variance is ever the difference of two others, so any may be zero, or 1e18 times another. Each turn goes on a
tape, and smoothing and every gradient are that tape played again on other matrices.

| file | job |
|---|---|
| `tape` | a turn, and playing turns again. Read it first |
| `steps` | one frame of the filter |
| `smoothing` | what the later frames say of the sources, and what the earlier ones ask of them |
| `reverse` | one frame of the gradient |
| `moments` | means and covariances from the sources, and their gradients back into them |
| `kernel` | the passes over a sequence |
"""
