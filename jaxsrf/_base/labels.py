"""The labels of pandas and xarray objects, by which their entries are matched."""

import sys
from typing import Any, TypeAlias

Labels: TypeAlias = tuple[str, ...] | None


def is_instance(value: Any, package: str, *classes: str) -> bool:
    """Without importing the package: nothing can be of its classes until someone has."""
    module = sys.modules.get(package)
    return module is not None and isinstance(
        value, tuple(getattr(module, c) for c in classes)
    )


def labels_of(value: Any, axis: int = -1) -> Labels:
    """Those along an axis, or None if it only counts its entries."""
    if is_instance(value, "pandas", "Series", "DataFrame"):
        index = value.axes[axis]
    elif is_instance(value, "xarray", "DataArray") and value.ndim:
        index = value.get_index(value.dims[axis])
    else:
        return None
    return None if index.tolist() == list(range(len(index))) else tuple(map(str, index))


def in_order(value: Any, labels: Labels, name: str, of: str, *axes: int) -> Any:
    """The value with these labels in this order along the axes, or by default the last."""
    for axis in axes or (-1,):
        own = labels_of(value, axis)
        if labels is None or own is None or own == labels:
            continue
        positions = {label: i for i, label in enumerate(own)}
        if len(positions) < len(own) or sorted(own) != sorted(labels):
            raise ValueError(
                f"{name} has the labels {list(own[:8])}, but {of} has {list(labels[:8])}. "
                "Give both the same distinct labels, or pass an array to match by position."
            )
        order = [positions[label] for label in labels]
        is_pandas = is_instance(value, "pandas", "Series", "DataFrame")
        value = (
            value.take(order, axis % value.ndim)
            if is_pandas
            else value.isel({value.dims[axis]: order})
        )
    return value


def check_no_labels(value: Any, name: str) -> None:
    """Raise for labels that would be dropped before they could be matched."""
    if labels := labels_of(value):
        raise ValueError(
            f"{name} has the labels {list(labels[:8])}, but is matched by position. Put it "
            "in order, and pass its to_numpy()."
        )


def errors_in_order(R: Any, labels: Labels, of: str) -> Any:
    """Variances, or a covariance, in the order of these observations."""
    return in_order(R, labels, "R", of, 0, -1)


def check_same_order(variables: Labels, observed: Labels) -> None:
    """Raise if observations of every variable name them in another order."""
    if variables and observed and variables != observed and set(variables) == set(observed):
        raise ValueError(
            f"The observations are of {list(observed[:8])}, but the ensemble's columns are "
            f"{list(variables[:8])}. Put them in one order, or pass observe."
        )
