"""The ranks of simulation-based calibration."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import binom

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.plot.layout import Panels, arranged, given

_MOST_PANELS, _MOST_BINS, _FEWEST_IN_A_BIN = 12, 20, 10


def rank_histograms(ranks: Mapping[str, Array], ax: Panels) -> Array:
    """A histogram of the ranks of each of the first quantities.

    A U shape means that the posterior is too narrow, and a hump that it is too wide.
    """
    if not ranks:
        raise InputError("This check ended before it had any ranks to plot. See its reason.")
    count = min(len(ranks), _MOST_PANELS if ax is None else len(given(ax)))
    hidden = f"The {count} least uniform of {len(ranks)}" if count < len(ranks) else ""
    axes = arranged(ax, count, 4, (3, 1.9), hidden)
    for panel, (label, values) in zip(axes, ranks.items(), strict=False):
        bins = int(np.clip(len(values) // _FEWEST_IN_A_BIN, 2, _MOST_BINS))
        panel.axhspan(*binom.interval(0.99, len(values), 1 / bins), color="0.88", zorder=0)
        panel.hist(values, bins, range=(0, 1), edgecolor="white", alpha=0.8)
        panel.set_xlim(0, 1)
        panel.set_xlabel(f"rank of the truth: {label}", parse_math=False)
    return axes
