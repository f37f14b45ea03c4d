import json

import control
import numpy as np
import pytest

import rtctl
from rtctl.errors import InputError
from tests.support import SAMPLES, transfer_rig


@pytest.fixture(scope="module")
def delayed():
    return rtctl.design_controller(transfer_rig(0.01, [2], [1, 3, 2], 0.305), lambda_=0.2)


def drive(stepper, inputs):
    efforts = []
    for r, y in inputs.tolist():
        efforts.append(stepper.output([r], [y]))
        stepper.update(efforts[-1])
    return np.array(efforts)[:, 0]


def test_the_generated_step_agrees_with_python_control(delayed):
    inputs = np.random.default_rng(1).normal(size=(200, 2))
    expected = control.forced_response(delayed.to_control(), U=inputs.T).outputs[0]
    assert drive(delayed.stepper(), inputs) == pytest.approx(expected, rel=1e-8, abs=1e-8)


def test_a_saved_controller_with_a_restored_state_goes_on_to_the_bit(delayed, tmp_path):
    inputs = np.random.default_rng(2).normal(size=(200, 2))
    first = delayed.stepper()
    drive(first, inputs)
    delayed.save(tmp_path / "c.json")
    second = rtctl.load_controller(tmp_path / "c.json").stepper()
    second.restore(first.state())
    assert (drive(first, inputs) == drive(second, inputs)).all()


def test_the_stored_version_1_controller_opens_whole():
    controller = rtctl.load_controller(SAMPLES / "controller-v1.json")
    assert (controller.method, controller.settings, controller.rig.name) == ("diophantine", {"pole": 0.7}, "ecp210")
    assert rtctl.run("ecp210", controller, input_step=0.9, fast=True).ise == pytest.approx(0.00899693, rel=0.01)


def test_saving_replaces_a_controller_but_nothing_else(delayed, diophantine, tmp_path):
    delayed.save(tmp_path / "c.json")
    diophantine.save(tmp_path / "c.json")
    assert rtctl.load_controller(tmp_path / "c.json").rig.name == "ecp210"
    (tmp_path / "notes.json").write_text("{}")
    with pytest.raises(InputError, match="already exists"):
        diophantine.save(tmp_path / "notes.json")
    assert (tmp_path / "notes.json").read_text() == "{}"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not an rtctl controller"),
        ({"version": 99}, "Upgrade rtctl"),
        ({"a": [[1.0]]}, "'b' must have 1 rows"),
        ({"c": [["__import__('os')", 0, 0, 0]]}, r"'c\[1\]\[1\]' should be a valid number"),
        ({"c": [[float("nan"), 0, 0, 0]]}, "finite"),
        ({"d": [[1, 1, 1]]}, "same tick"),
        ({"delays": [10**9]}, "delays"),
        ({"rig": {}}, "missing"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    data = json.loads((SAMPLES / "controller-v1.json").read_text())
    (tmp_path / "c.json").write_text(json.dumps(data | change))
    with pytest.raises(InputError, match=f"c.json: .*{message}"):
        rtctl.load_controller(tmp_path / "c.json")
