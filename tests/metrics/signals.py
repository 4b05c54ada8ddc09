import numpy as np


def noisy(wave, level=0.003):
    return wave + np.random.default_rng(0).normal(0, level, len(wave))
