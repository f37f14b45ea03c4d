import itertools

import numpy as np
import pytest
import scipy.optimize

from rtctl.analysis.regions import Regions, pole_bound, zero_bound
from tests.support import transfer_rig

OMEGA = np.geomspace(0.01, 100, 60)


@pytest.mark.parametrize("tau", [2.0, -2.0])
def test_bound_1_is_the_distance_to_the_farthest_plant(tau):
    rig = transfer_rig(0.01, [3], [tau, 1], 1.5, uncertainty={"gain": 0.2, "time_constant": 0.4, "delay": 0.3})
    assert pole_bound(OMEGA, tau, 0.2, 0.4, 0.45) == pytest.approx(Regions(rig).multiplicative_bound(OMEGA))


@pytest.mark.parametrize("tau", [2.0, -2.0])
def test_bound_2_is_the_distance_to_the_farthest_plant(tau):
    rig = transfer_rig(0.01, [tau, 1], [1, 3, 1], 1.5, uncertainty={"gain": 0.2, "num1": 0.4, "delay": 0.3})
    assert zero_bound(OMEGA, tau, 0.2, 0.4, 0.45) == pytest.approx(Regions(rig).multiplicative_bound(OMEGA))


def test_the_bound_first_reaches_1_where_the_paper_says():
    assert pole_bound(9.0228, 1, 0.1, 0.1, 0.1) == pytest.approx(1, abs=1e-5)


def test_the_io_delay_is_certain():
    rig = transfer_rig(0.01, [1], [1, 1], 1.0, io_delay=0.5, uncertainty={"delay": 0.1})
    assert Regions(rig).multiplicative_bound(2.0) == pytest.approx(abs(np.exp(0.2j) - 1))


@pytest.mark.parametrize("omega", [0.5, 3.0, 9.0])
def test_nearest_points_and_smallest_discs_agree_with_brute_force(omega):
    regions = Regions(
        transfer_rig(0.01, [1], [1, 1], 1.0, uncertainty={"gain": 0.3, "time_constant": 0.5, "delay": 0.4})
    )
    k, tau, theta = np.array(list(itertools.product(*(np.linspace(1 - w, 1 + w, 41) for w in (0.3, 0.5, 0.4))))).T
    plants, at = k * np.exp(-1j * omega * theta) / (1j * omega * tau + 1), np.array([omega])
    assert abs(regions.nearest(at, np.array([-1 + 0j]))[0] + 1) == pytest.approx(np.abs(plants + 1).min(), rel=2e-3)
    smallest = scipy.optimize.minimize(lambda x: np.abs(plants - complex(*x)).max(), [0.1, 0.1], method="Nelder-Mead")
    assert regions.smallest_discs(at)[1][0] == pytest.approx(smallest.fun, rel=3e-3)
