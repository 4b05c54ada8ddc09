"""Labels: what is said, and when."""
