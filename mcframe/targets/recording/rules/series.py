"""pandas Series whose values depend on the parameters, looked up by their labels."""

from typing import Any

import numpy as np

from mcframe.targets.recording import calls
from mcframe.targets.recording.rules.table import rule
from mcframe.targets.recording.stand_in import Column, StandIn


class _Labelled(Column):
    """A column with `places`: a real Series that gives the position of each label."""

    __slots__ = ("places",)

    places: Any

    def __getitem__(self, label: Any) -> Any:
        return self.at_places(self.places[calls.plain(label)])

    @property
    def loc(self) -> "_Labelled":
        return self

    def reindex(self, labels: Any) -> Any:
        return self.at_places(self.places.reindex(calls.plain(labels)))

    def at_places(self, places: Any) -> Any:
        """The elements at a position, or at a Series of them."""
        found = self.values[np.asarray(places)[()]]
        return Column(found.value, found.codes) if np.ndim(places) else found


@rule("pandas", "Series")
@rule("pandas.core", "Series")
def _series(data: Any, index: Any = None, name: Any = None) -> Any:
    import pandas as pd

    if isinstance(data, dict):
        data, index = list(data.values()), list(data)
    array: StandIn = calls.as_stand_in(data).copy()
    series = _Labelled(array.value, array.codes)
    series.places = pd.Series(np.arange(array.size), calls.plain(index))
    return series


@rule("pandas", "Series.map")
@rule("pandas.core", "Series.map")
def _mapped(labels: Any, mapping: Any) -> Any:
    series = _series(mapping) if isinstance(mapping, dict) else mapping
    return series.at_places(calls.plain(labels).map(series.places))
