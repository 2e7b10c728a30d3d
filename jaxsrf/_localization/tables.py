"""The tables of a localization: where it solves, and what each site sees and changes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._grids.domains import AbstractDomain
from .coordinates import to_places
from .interpolation import coarse_sites
from .search import (
    Lists,
    Search,
    group_into_sites,
    listed_observations,
    pad_to_widest,
)

_SITE_COST = 32  # what a solve costs beside its list, in observations
_LEAST_SAVING = 2**17  # of sites times observations, to be worth compiling another group


class Tables(NamedTuple):
    """Lists have a leading axis over networks, and sites come in groups."""

    of_sites: list[Lists]
    variables: list[tuple[Any, Any]]  # with their shares
    of_observations: Lists
    reached: np.ndarray | None  # None if every observation is in some list of a site


def build_tables(
    state: np.ndarray,
    observed: np.ndarray,
    domain: AbstractDomain,
    limits: list[float],
    every: int,
) -> Tables:
    """From the coordinates of the variables and of each network, and the half-widths."""
    vertical = len(limits) == 2
    networks = [to_places(coords, "obs_coords", domain, vertical) for coords in observed]
    sites, shares = to_places(state, "state_coords", domain, vertical), None
    if every == 1:
        sites, variables = group_into_sites(sites)
    else:
        coords, variables, shares = coarse_sites(state, vertical, every)
        sites = to_places(coords, "state_coords", domain, vertical)
    searches = [Search(x, domain, 2 * limits[0], 2 * limits[-1]) for x in networks]
    counts = np.max([search.counts(sites) for search in searches], axis=0)
    groups: list[Any] = _by_crowding(counts, np.arange(len(counts)))
    if len(groups) == 1:
        groups = [slice(None)]
    elif variables is None:
        variables = np.arange(len(counts), dtype=np.int32)[:, None]
    of_sites = [
        [search.lists(sites.take(rows), counts[rows].max()) for rows in groups]
        for search in searches
    ]
    count = observed.shape[1]
    reached = np.array(
        [np.any([listed_observations(x, count) for x in own], 0) for own in of_sites]
    )
    return Tables(
        jax.tree.map(_stack, *of_sites),
        [_take((variables, shares), rows) for rows in groups],
        jax.tree.map(_stack, *map(Search.lists, searches, networks)),
        None if reached.all() else reached,
    )


def _by_crowding(counts: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Groups of sites, split for as long as that halves the cost of their padded lists."""
    costs = np.sort(counts[rows]) + _SITE_COST
    savings = np.arange(1, len(rows) + 1) * (costs[-1] - costs)
    if savings.max() < max(_LEAST_SAVING, costs[-1] * len(rows) / 2):
        return [rows]
    sparse = counts[rows] + _SITE_COST <= costs[savings.argmax()]
    return _by_crowding(counts, rows[sparse]) + _by_crowding(counts, rows[~sparse])


def _take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda table: table[rows], tree)


def _stack(*lists: np.ndarray) -> np.ndarray:
    return lists[0][None] if len(lists) == 1 else np.stack(pad_to_widest(list(lists)))
