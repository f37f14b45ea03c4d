import numpy as np
import pytest
import scipy.signal

import rtctl
from rtctl.errors import RefusedError
from rtctl.model.rig import Rig
from rtctl.workflows.excite import excite, plan_sweep
from tests.support import transfer_rig


def test_it_is_the_papers_sweep(cli):
    assert cli("excite ecp210 --fast -o sweep.mcap --json").json["ticks"] == 1500
    log = rtctl.read_log("sweep.mcap")
    chirp = scipy.signal.chirp(log["t"], 5 / (2 * np.pi), 15, 100 / (2 * np.pi), phi=-90)
    np.testing.assert_allclose(log["u"] + log["d"], chirp, atol=1e-9)


def test_it_is_scaled_down_where_travel_demands(ecp210):
    tight = ecp210.replace(sensor={"limit": 1.0})
    assert rtctl.run(tight, experiment=plan_sweep(ecp210).experiment(tight), fast=True).trip == "travel"
    result = excite(tight, fast=True, scale={"k2": 0.75})
    assert (result.trip, "scaled down" in result.notes[0]) == (None, True)
    assert 0.5 < np.abs(result.data.signal("sensor")).max() <= 0.7


def test_a_slow_rig_gets_its_own_band_and_each_input_its_turn():
    rig = Rig({"sample_time": 1.0, "plant": {"num": [[[1.0], [2.0]]], "den": [20.0, 1.0]}, "actuator": {"limit": 0.5}})
    sweep, loads = plan_sweep(rig, duration=300), excite(rig, fast=True, duration=300).data.signal("d")
    assert sweep.start_frequency < 1 / 20 < sweep.end_frequency
    assert np.abs(loads).max(axis=0) == pytest.approx([0.5, 0.5], abs=0.011)
    assert not loads.all(axis=1).any()


def test_an_unstable_rig_is_swept_only_under_a_controller():
    rig = transfer_rig(0.01, [40], [1, 1, -20], sensor={"limit": 0.01})
    with pytest.raises(RefusedError, match="unstable"):
        excite(rig, fast=True)
    result = excite(rig, rtctl.design_controller(rig, pole=0.9), fast=True, duration=5)
    assert (result.trip, np.abs(result.data["y"]).max()) == (None, pytest.approx(0.0035, rel=0.1))
