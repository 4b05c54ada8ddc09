"""Context networks, and the network that predicts durations."""
