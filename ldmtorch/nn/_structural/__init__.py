"""Structural models: a series as a sum of components."""
