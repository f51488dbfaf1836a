"""The mirror image of a mode, which holding a scale would hide.

A coordinate that multiplies others, such as a factor's loading, is a scale whose sign the data may
not tell. Its mirror image has the effects' signs changed too.
"""

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.mode_search.modes import Mode
from mcframe.mode_search.peaks import NEGLIGIBLE
from mcframe.mode_search.searcher import Searcher

_VALLEY = 3.0  # the least fall in log density between a mode and its image


def with_mirror_images(
    searcher: Searcher, held: Array, modes: tuple[Mode, ...]
) -> tuple[Mode, ...]:
    """The modes, and their images under a change of sign of each variable's `held` coordinates."""
    land, widths = searcher.land, searcher.best.metric.widths()[0]
    for number in np.unique(land.variable[held & ~land.mapped]):
        flipped = held & ~land.mapped & (land.variable == number)
        if (found := _signs(searcher, held, flipped, modes[0].peak)) is not None:
            signs, rise = found
            # Two variables may share one change of sign.
            if not any(np.all(mode.peak[flipped] * modes[0].peak[flipped] < 0) for mode in modes):
                # A coordinate that is 0 in the first mode has shown no change of sign.
                unknown = np.abs(modes[0].peak) < widths
                away = [unknown & (np.abs(mode.peak - modes[0].peak) > widths) for mode in modes]
                modes += tuple(
                    _mirrored(mode, np.where(kept, 1, signs), rise)
                    for mode, kept in zip(modes, away, strict=True)
                )
    return tuple(sorted(modes, key=lambda mode: -mode.log_mass))


def _signs(
    searcher: Searcher, held: Array, flipped: Array, peak: Array
) -> tuple[Array, float] | None:
    """The signs that take `peak` across a valley to a like height, and the rise; if there are any.

    Climbs in the free coordinates show which of them change sign with the `flipped` ones.
    """
    land, height = searcher.land, searcher.land.heights(peak[None])
    for also in (False, ~held & ~land.mapped):
        x = np.where(flipped | also, -peak, peak)
        if not np.isfinite(land.heights(x[None])[0]):
            continue
        x[~held] = searcher.part(~held, x).best.point
        signs = np.where(x * peak < 0, -1, 1)
        there = land.heights((signs * peak)[None])
        like = abs(there - height)[0] < NEGLIGIBLE / 2
        if like and land.dips(peak[None], height, (signs * peak)[None], there, _VALLEY)[0]:
            return signs, float((there - height)[0])
    return None


def _mirrored(mode: Mode, signs: Array, rise: float) -> Mode:
    return attrs.evolve(
        mode,
        centre=signs * mode.centre,
        root=mode.root if mode.root.ndim == 1 else signs[:, None] * mode.root * signs,
        log_density=mode.log_density + rise,
        log_mass=mode.log_mass + rise,
        peak=signs * mode.peak,
    )
