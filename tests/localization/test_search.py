import itertools

import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._parts import search
from jaxsrf._parts.localization import gaspari_cohn
from tests.support import local


def listed(loc, direction=0):
    """The lists as a table of sites by observations, with inf where out of reach."""
    lists = loc._tables.of_sites[0]
    index, values = lists.indices[0], lists.distances[direction][0]
    table = np.full((len(index), loc._coords[1].shape[1]), np.inf)
    rows, slots = np.nonzero(lists.distances[0][0] >= 0)
    table[rows, index[rows, slots]] = values[rows, slots]
    return table


def straight(a, b):
    return np.linalg.norm(a[:, None] - b, axis=-1)


def wrapped(*shifts):
    images = list(itertools.product(*[(-2 * s, -s, 0, s, 2 * s) for s in shifts]))
    return lambda a, b: np.min([straight(a, b + image) for image in images], axis=0)


def haversine(a, b):
    (lat, lon), (other_lat, other_lon) = np.radians(a.T[..., None]), np.radians(b.T)
    across = np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat - other_lat) / 2) ** 2 + across))


DOMAINS = {
    "plane": (None, straight, 15.0),
    "torus": (srf.Periodic(100), wrapped(100, 100), 15.0),
    "channel": (srf.Periodic([None, 120]), wrapped(0, 120), 15.0),
    "sphere": (srf.Sphere(), haversine, 1500.0),
    "whole sphere": (srf.Sphere(), haversine, 11000.0),
    "infinite reach": (srf.Periodic(100), wrapped(100, 100), np.inf),
}


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("depth", [None, 20.0, np.inf])
def test_lists_hold_exactly_the_pairs_in_reach(name, depth, monkeypatch):
    monkeypatch.setattr(search, "_QUERY_PAIRS", 100)
    domain, distance, width = DOMAINS[name]
    points, places = np.split(np.random.default_rng(0).uniform(-90, 90, (260, 3)), [200])
    expected = distance(points[:, :2], places[:, :2])
    gap, used = np.abs(points[:, 2:] - places[:, 2]), slice(3 if depth else 2)
    reached = (expected < 2 * width) & (gap < 2 * (depth or np.inf))
    loc = srf.Localization(
        points[:, used], places[:, used], width, domain, vertical_half_width=depth
    )
    assert reached.any()
    np.testing.assert_allclose(listed(loc), np.where(reached, expected, np.inf), rtol=1e-9)
    if depth:
        found = listed(loc, direction=1)
        np.testing.assert_allclose(found, np.where(reached, gap, np.inf))


@pytest.mark.parametrize(
    ("point", "place"),
    [
        ((0, 179), (0, -179)),
        ((0, 179), (0, 181)),
        ((0, 359), (0, 1)),
        ((0, -1), (0, 1)),
        ((89, 10), (89, 190)),
        ((-89, -170), (-89, 10)),
        ((90, 77), (88, -3)),
    ],
)
def test_two_degrees_are_the_same_across_the_date_line_and_the_poles(point, place):
    loc = srf.Localization([point], [place], 500.0, srf.Sphere())
    assert listed(loc).item() == pytest.approx(6371 * np.radians(2), rel=1e-12)


def test_a_tiny_negative_coordinate_wraps_to_zero():
    assert listed(srf.Localization([-1e-20], [39.0], 1.0, srf.Periodic(40))).item() == 1


def test_variables_at_one_place_share_one_list():
    ring = np.arange(30)
    loc = srf.Localization({"u": ring, "v": ring + 30}, ring, 2.0, srf.Periodic(30))
    assert len(listed(loc)) == 30


def test_lists_grow_with_the_grid_and_not_with_its_product_with_the_observations():
    line = np.arange(50_000)
    loc = srf.Localization(line, line[::2], 2.0)
    assert loc._tables.of_sites[0].indices.shape == (1, 50_000, 4)


def test_rebuilt_lists_equal_those_built_for_the_longer_reach():
    line = np.arange(40)
    rebuilt = srf.Localization(line, line[::3], 2.0).with_reach(2.5)
    assert rebuilt.max_half_width == 5
    np.testing.assert_array_equal(
        listed(rebuilt), listed(srf.Localization(line, line[::3], 5.0))
    )
    assert rebuilt.with_reach(2.0) is rebuilt


def test_the_factored_taper_is_the_published_polynomial():
    z = np.linspace(0, 3, 3001)
    weights = np.asarray(gaspari_cohn(z))
    np.testing.assert_allclose(weights, local.gaspari_cohn(z), atol=1e-14)
    assert (np.diff(weights) <= 0).all()
    assert weights.min() == 0
