"""`fit`: its settings, the checks before it, and what keeps a run safe on a cluster."""
