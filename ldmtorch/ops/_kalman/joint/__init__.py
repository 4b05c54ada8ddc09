"""The Kalman filter for coupled channels: a loading, a full transition or a full covariance.

| where | job |
|---|---|
| `passes` | which frames run in which form. Read it first |
| `factored` | the complete filter: every result and every gradient, at any conditioning |
| `covariance` | the same values, and the likelihood's gradient, in half the time where they are accurate |
| `tracks` | the means alone, for many sequences that share their covariances |
| `sensor` | a frame's observations, reduced to as many as the state has channels |
| `batch`, `memory`, `tasks`, `rows` | the arrays, and small matrix algebra |
"""
