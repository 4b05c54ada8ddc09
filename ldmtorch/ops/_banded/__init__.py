"""Banded matrices over time: Cholesky factors and solves, delta windows, and MLPG."""
