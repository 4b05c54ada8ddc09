"""Triton twins of the operators that the layers run by default. Only `table` imports without Triton."""
