"""Which rows a summary has, and the labels that it shows for them."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import by_name
from mcframe.core.trace import Trace, UnknownNameError, labels_of, sources_of
from mcframe.inputs.validation import unknown_name
from mcframe.targets.observed_model import description_in


def model_labels(trace: Trace) -> dict[str, str]:
    """The model's own label, such as `theta[Choate]`, for each label by position that has one.

    Where `theta[1]` would mean one entry by the model's label and another by position, the axis is
    named, as in `theta[school=1]`. Labels that repeat are not used.
    """
    model, sources = description_in(trace), sources_of(trace)
    dims, coords, found = model.get("dims", {}), model.get("coords", {}), dict[str, str]()
    for name, array in {**by_name(sources.draws), **sources.derived}.items():
        axes, shape = dims.get(name, ()), array.shape[2:]
        if len(axes) != len(shape) or not any(axis in coords for axis in axes):
            continue
        along = [_texts(coords.get(axis, ()), size) for axis, size in zip(axes, shape, strict=True)]
        keys, own = labels_of(trace, name), _joined(name, along)
        if not {label for key, label in zip(keys, own, strict=True) if key != label}.isdisjoint(
            keys
        ):
            named = zip(axes, along, strict=True)
            own = _joined(name, [[f"{a}={t}" if a in coords else t for t in ts] for a, ts in named])
        if len(set(own)) == len(own) and not any(label in trace for label in own):
            found.update(zip(keys, own, strict=True))
    return found


def _texts(labels: Any, size: int) -> list[str]:
    """An axis's labels as text; or its positions, unless there is one label for each."""
    labels = np.asarray(labels)
    if labels.dtype.kind == "M":
        labels = np.datetime_as_string(labels, unit="auto")
    texts = [str(each) for each in labels]
    return texts if len(set(texts)) == len(texts) == size else [str(each) for each in range(size)]


def _joined(name: str, along: list[list[str]]) -> list[str]:
    return [f"{name}[{', '.join(cell)}]" for cell in itertools.product(*along)]


def chosen_rows(trace: Trace, names: Any, shown: Mapping[str, str]) -> dict[str, str]:
    """Each name or label by position that is asked for, with the name of its variable.

    Args:
        trace: Any trace.
        names: One name or several, of variables, derived values or coordinates. None means all.
        shown: The trace's `model_labels`, by which a coordinate may be named too.
    """
    whole = {name: name for name in (*trace.names, *trace.derived)}
    if names is None:
        return whole
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f'summary takes names such as "mu" or ["mu", "z[3]"], not {names!r:.80}.')
    keys, chosen = {label: key for key, label in shown.items()}, {}
    for name in listed:
        key = keys.get(name, name)
        owners = [each for each in whole if key == each or key.startswith(f"{each}[")]
        if (variable := max(owners, key=len, default=None)) is None:
            raise UnknownNameError(*unknown_name("variable", name, whole).args)
        if key != variable:
            known = {each.replace(" ", ""): each for each in labels_of(trace, variable)}
            if not (key := known.get(key.replace(" ", ""), "")):
                choices = (shown.get(each, each) for each in known.values())
                raise UnknownNameError(*unknown_name("coordinate", name, choices).args)
        chosen[key] = variable
    return chosen
