"""The Kalman filter for independent channels: no loading, a diagonal transition and diagonal noise."""
