"""How far should a random walk step? The exact answer, on a target of 60 states with two modes."""

import numpy as np

from mcframe.finite import MarkovChain

x = np.arange(60)
weights = np.exp(-0.5 * ((x - 15) / 3) ** 2) + 2 * np.exp(-0.5 * ((x - 40) / 3) ** 2)
apart = np.abs(x[:, None] - x)
apart = np.minimum(apart, len(x) - apart)  # the states lie on a ring

for reach in (1, 5, 15, 29):
    proposal = ((apart > 0) & (apart <= reach)) / (2 * reach)
    chain = MarkovChain.metropolis_hastings(weights, proposal)
    print(
        f"steps of up to {reach:2}: gap {chain.spectral_gap:.2g}, mixes in {chain.mixing_time():,}"
    )
