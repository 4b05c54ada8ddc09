"""EM for the LDM layers: `estimator` is what a layer has, and the rest are its steps."""
