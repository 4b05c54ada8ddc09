"""The Kalman filter in square-root form, whose covariances serve every sequence that shares a model."""
