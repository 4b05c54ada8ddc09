"""The Kalman filter in covariance form for coupled channels, four sequences at a time."""
