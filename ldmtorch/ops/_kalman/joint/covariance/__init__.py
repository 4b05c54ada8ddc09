"""The filter for coupled channels in covariance form. It stops where it would lose accuracy."""
