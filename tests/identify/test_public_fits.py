"""Real rigs, against the fits that their authors published or that simpler methods reach."""

import pytest

import rtctl
from rtctl.studies.identify import identify_rig
from tests.identify.test_operating_point import assert_rests_at_room_temperature
from tests.support import shared

pytestmark = pytest.mark.slow
THREE_MASSES = "data/ecp-other/three_mass_pulse_step_sweep.mat"


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "order", "known_fits", "known_modes"),
    [
        ("ecp-executive/ucsd_210_1dof_step.csv", None, None, 2, [94], [23.6]),
        ("ecp-executive/ucsd_210_2dof_step.csv", None, None, 4, [92, 84], [12.0, 26.1]),
        ("ecp-executive/unicamp_210_pd_sine_sweep.txt", None, None, 2, [91], []),
        ("ecp-executive/unicamp_220_p_step.txt", None, None, 2, [93], [11.5]),
        ("ecp-other/ucsd_210_app_step.txt", None, "Encoder 1 Pos", 2, [88], [21.9]),
        ("ecp-other/ucsd_205_app_step.mat", None, "cart1pos", 2, [88], [15.3]),
        ("benchmarks/daisy_robot_arm.dat", "1", "2", 4, [88], [0.366, 0.796]),
        ("benchmarks/daisy_hair_dryer.dat", "1", "2", None, [82], []),
        ("benchmarks/tclab_step.csv", None, "T1", 1, [97], []),
    ],
)
def test_fits_are_as_good_as_those_known(name, inputs, outputs, order, known_fits, known_modes):
    found = identify_rig(shared(f"data/{name}"), inputs=inputs, outputs=outputs, order=order)
    assert all(fit > known - 1 for fit, known in zip(found.fit, known_fits, strict=True))
    assert found.modes == pytest.approx(known_modes, rel=0.06)
    assert "gain" in found.rig.uncertainty
    rtctl.design_controller(found.rig, "diophantine")


def test_ball_and_beam_one_step_ahead():
    found = identify_rig(shared("data/benchmarks/daisy_ball_and_beam.dat"), inputs="1", outputs="2", order=2)
    assert found.one_step_fit[0] > 96.8 - 1


def test_two_heaters_are_not_given_a_resonance():
    found = identify_rig(shared("data/benchmarks/tclab_two_heaters.txt"))
    assert found.order <= 4
    assert min(found.damping, default=1) > 0.5
    assert min(found.held_out_fit) > 95
    assert "too slow for so short a log" in " ".join(found.notes)
    assert_rests_at_room_temperature(found)


def test_three_masses_linear():
    found = identify_rig(shared(THREE_MASSES), inputs="v", outputs="x1,x2,x3", order=6)
    assert found.modes == pytest.approx([8.28, 27.40, 41.83], rel=0.02)
    assert min(found.fit) > 81
    rtctl.design_controller(found.rig, "diophantine")


def test_three_masses_with_friction():
    units = {"motor_gain": 6.223, "output_scale": 0.0706 / 16000}
    found = identify_rig(shared(THREE_MASSES), model="chain", also="vstep=x1s,x2s,x3s", **units)
    pulses, steps = (min(each.fit) for each in found.experiments)
    assert pulses >= 88
    assert steps >= 93
    assert found.rig.chain().springs[1:] == pytest.approx([774, 770, 396], rel=0.1)
