import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._base.status import Status


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def make_study():
    """A study with chosen scores, so that a test knows what its plot must show."""

    def make(rmse, diverged=None, statistics=None, series=None, members=3):
        rmse = np.asarray(rmse, float)
        zeros = np.zeros(len(rmse), int)
        diverged = np.asarray(zeros if diverged is None else diverged, bool)
        status, seeds = Status(zeros, zeros - 1), np.arange(len(rmse))[:, None]
        return srf.Study(
            rmse, 2 * rmse, diverged, status, statistics or {}, series, seeds, members
        )

    return make
