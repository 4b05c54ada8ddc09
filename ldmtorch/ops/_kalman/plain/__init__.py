"""The Kalman filter and smoother in plain torch, which autograd can differentiate to any order."""
