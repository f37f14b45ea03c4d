import numpy as np
import pytest
import scipy.signal

import rtctl
from rtctl.errors import InputError
from rtctl.runtime.signals import _PRBS_MASKS, _prbs
from tests.support import SAMPLES


def applied(rig, **options):
    return rtctl.run(rig, fast=True, **options).data["d"]


def test_timed_steps_add_up_and_start_on_their_tick(ecp210):
    d = applied(ecp210, input_step=["0.5@0.57", "-0.2@1"], duration=2)
    assert (d[56], d[57], d[99], d[100], len(d)) == (0, 0.5, 0.5, 0.3, 200)


def test_the_sweep_is_scipys_chirp(ecp210):
    d = applied(ecp210, signals=["input:sweep:amplitude=0.2,frequency=5,end_frequency=100,start=1,stop=16"])
    t = np.arange(1500) * 0.01
    assert d[100:] == pytest.approx(
        0.2 * scipy.signal.chirp(t, 5 / (2 * np.pi), 15, 100 / (2 * np.pi), phi=-90), abs=1e-9
    )


def test_a_ramp_holds_its_last_value(ecp210):
    d = applied(ecp210, signals=["input:ramp:slope=2,start=0.1,stop=0.6"], duration=1)
    assert d[[10, 35, 60, 99]] == pytest.approx([0, 0.5, 1, 1])


@pytest.mark.parametrize("bits", _PRBS_MASKS)
def test_each_shift_register_is_of_maximal_length(bits):
    assert np.abs(np.fft.rfft(_prbs(bits)))[1:] ** 2 == pytest.approx(2**bits)


def test_prbs_follows_the_seed(ecp210):
    first, again, other = (
        applied(ecp210, signals=["input:prbs:amplitude=0.3,bit_time=0.03"], seed=s) for s in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).any()
    assert set(first) == {0.3, -0.3}
    assert set((np.flatnonzero(np.diff(first)) + 1) % 3) == {0}


def test_the_stored_version_1_experiment_opens_whole(ecp210, diophantine):
    data = rtctl.run(ecp210, diophantine, experiment=SAMPLES / "experiment-v1.toml", fast=True).data
    assert (len(data), data["r"][49], data["r"][50]) == (400, 0, 0.5)
    assert data["d"][105] == pytest.approx(0.2 * np.sin(10 * 0.05))
    assert [event["tick"] for event in data.events if event["kind"] == "switch"] == [300]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_step": "0,5"}, "decimal point"),
        ({"input_step": "big"}, "not a number"),
        ({"input_step": "nan"}, "finite"),
        ({"input_step": "1@-2"}, "start"),
        ({"duration": 0.001}, "from 1 to"),
        ({"duration": -1}, "greater than 0"),
        ({"setpoint": 1}, "needs a controller"),
        ({"signals": ["sine"]}, "ON:SHAPE"),
        ({"signals": ["input:sine:amplitude=1"]}, "takes exactly: amplitude, frequency"),
        ({"signals": ["input:sine:amplitude=1,frequency=400"]}, "Nyquist"),
        ({"signals": ["input:step:amplitude=1,channel=2"]}, "no channel 2"),
        ({"experiment": {"signal": [{"on": "input", "amplitud": 1}]}}, "Did you mean 'amplitude'"),
    ],
)
def test_a_bad_experiment_names_the_remedy(ecp210, options, message):
    with pytest.raises(InputError, match=message):
        rtctl.run(ecp210, fast=True, **options)
