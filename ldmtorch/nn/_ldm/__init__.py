"""The linear dynamical models: the layers, their E-step and their M-step."""
