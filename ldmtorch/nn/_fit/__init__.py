"""EM run to convergence, with states that are given or unknown."""
