"""Published targets in place of rows. They count as one row, in units of their standard errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...models.columns import element_name
from ...models.conditions import Need
from ...models.parameter import Estimate
from .dependence import Dependence
from .features import Features
from .observations import Observations


def are_targets(data: Any) -> bool:
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(each, Estimate) for each in parts)


def read_targets(data: Any, unknowns: int, needs: Sequence[Need], **others: Any) -> Observations:
    """`others` are the options that only rows take."""
    given = [name for name, each in others.items() if each is not None and each is not False]
    if given or needs:
        raise ValueError(
            f"Targets are matched to the model's mean outputs, by their standard errors alone, so "
            f"the fit takes no {given[0] if given else 'Condition'}. Have the simulator return one "
            "output for each target."
        )
    entries = data if isinstance(data, Mapping) else {None: data}
    for name, each in entries.items():
        if not isinstance(each, Estimate) or not (np.asarray(each.std_error) > 0).all():
            raise ValueError(
                f"The target {name!r} must be a kose.Estimate with a positive standard error, not "
                f"{each!r:.80}. For a 95% interval, that is its width over 3.92."
            )
    both = (np.broadcast_arrays(each.value, each.std_error) for each in entries.values())
    values, errors = np.hstack([np.reshape(each, (2, -1)) for each in both])
    if len(values) < unknowns:
        raise ValueError(
            f"{len(values)} target(s) cannot determine {unknowns} unknowns. Add targets, or fix "
            "some unknowns."
        )
    names = tuple(
        element_name(name, index)
        for name, each in entries.items()
        for index in np.ndindex(np.shape(each.value))
    )
    columns = names if isinstance(data, Mapping) else None
    features = Features(values.shape, columns, divisors=errors, names=columns)
    return Observations(values[None] / errors, values[None], features, None, Dependence(1, 0))
