"""Pictures of a trace, on matplotlib.

Each function takes optional axes as `ax`, returns the axes that it drew on, and honours weights.
"""

from mcframe.plot.chains import autocorrelation, ranks, traces
from mcframe.plot.histograms import marginals, weights
from mcframe.plot.histories import annealing, running
from mcframe.plot.joint import pairs, path

__all__ = [
    "annealing",
    "autocorrelation",
    "marginals",
    "pairs",
    "path",
    "ranks",
    "running",
    "traces",
    "weights",
]
