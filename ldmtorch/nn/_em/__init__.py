"""The least-squares and Gaussian updates that the layers' M-steps share."""
