"""The elements that a mask picks out, where the mask depends on the parameters, as in `t[t < t0]`.

Their number changes from point to point, which a compiled function cannot allow. So arithmetic is
done on all the elements, and the mask is applied when they are summed or assigned. Any other use
makes the mask a condition of the tape.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcframe.targets.recording.stand_in import ArrayStandIn, StandIn


class Selection(ArrayStandIn):
    """`whole[mask]`, for two stand-ins of one shape."""

    __slots__ = "mask", "whole"

    def __init__(self, whole: Any, mask: Any) -> None:
        self.whole, self.mask = whole.copy(), mask.copy()
        self.value = whole.value[mask.value]

    @property
    def codes(self) -> Any:
        return self.whole.codes[self.mask.pinned()]

    @property
    def varies(self) -> bool:
        return bool(self.mask.varies)

    @property
    def size(self) -> Any:
        return np.sum(self.mask)

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return int(self.size)

    def __setitem__(self, index: Any, value: Any) -> None:
        chosen = self.whole[self.mask.pinned()]
        chosen[index] = value
        self.whole[self.mask.value], self.value = chosen, chosen.value

    def updated(self, result: Any) -> Any:
        return result

    def filled(self, others: Any) -> Any:
        """The whole array, with `others` in the places that are not selected."""
        return np.where(self.mask, self.whole, others)


def shared_mask(operands: Sequence[Any]) -> Any:
    """The mask of the selections among `operands`, if it is one and all the others are numbers."""
    masks = [each.mask for each in operands if isinstance(each, Selection)]
    if not masks or any(
        np.ndim(each.value if isinstance(each, StandIn) else each)
        for each in operands
        if not isinstance(each, Selection)
    ):
        return None
    return masks[0] if all(np.array_equal(each.codes, masks[0].codes) for each in masks) else None
