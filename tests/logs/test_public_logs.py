"""Public logs from real rigs, against figures that were read from them by other means."""

import numpy as np
import pytest

from rtctl.logs.tables import read_table
from tests.support import shared

# rows, sample time, (column, row, value)..., and what must be remarked
LOGS = {
    "ecp-executive/ucsd_210_1dof_step.csv": (677, 8.854e-3, [("t", -1, 5.985), ("Encoder 1 Pos", -1, 2)], ""),
    "ecp-executive/ucsd_210_2dof_step.csv": (677, 8.854e-3, [("Encoder 2 Pos", -1, -32)], ""),
    "ecp-executive/ucsd_210_2dof_pid_step.csv": (677, 8.854e-3, [("Control Effort", 0, -0.011)], ""),
    "ecp-executive/unicamp_210_p_free_decay.txt": (248, 44.27e-3, [("Encoder 1 Pos", -1, -97)], ""),
    "ecp-executive/unicamp_210_pd_sine_sweep.txt": (3390, 17.708e-3, [("Commanded Pos", -1, -257)], ""),
    "ecp-executive/unicamp_210_pid_ramp.txt": (520, 17.708e-3, [("Control Effort", 0, 0.0055)], ""),
    "ecp-executive/unicamp_220_p_step.txt": (226, 8.854e-3, [("Encoder 1 Pos", 0, -20), ("Sample", -1, 225)], ""),
    "ecp-other/three_mass_pulse_step_sweep.mat": (7401, 5e-3, [("x1", -1, 59.03)], "part 1 of 3"),
    "ecp-other/ucsd_210_app_step.txt": (10000, 1.127e-3, [("Encoder 1 Pos", -1, -239)], ""),
    "ecp-other/ucsd_205_app_step.mat": (10001, 1.128e-3, [("cart1pos", -1, -97), ("t", 0, 0.002)], ""),
    "lvm/short_decimal_comma.lvm": (10, 3.90625e-5, [("Excitation", 0, 0.914018), ("Response", -1, 1.212775)], ""),
    "lvm/impact_two_segments.lvm": (16384, 0.000977, [("F", 0, 0.05253), ("m_2", 0, 0.24444)], "2 segments"),
    "lvm/multi_time_column.lvm": (3, 1.953125e-5, [("Acceleration", -1, 0.467541)], "promises 51200"),
    "lvm/latin1_comments.lvm": (9, None, [("Pressão ABS. (MPa)", 0, 1.833787), ("t", -1, 9.723275)], "irregular"),
    "lvm/segments_decimal_comma_nan.lvm": (252, 1e-5, [("Measurement", -2, 7.96688)], "again 125 times"),
    "lvm/no_header_ragged.lvm": (930, 0.6055e-3, [("T5", 0, 53.478743), ("t", -1, 176.24062)], "651 in T5"),
    "tdms/daqmx_raw_scaled.tdms": (2000, 2e-5, [("First  Channel", 0, -0.184027), ("Seventh Cha", -1, 5.074923)], ""),
    "tdms/big_endian.tdms": (3500, 1e-3, [("Amplitude sweep", -1, 5.067987), ("Phase sweep", -1, 0.844664)], ""),
    "benchmarks/daisy_robot_arm.dat": (1024, None, [("1", 0, 0.22183), ("2", -1, -0.16716)], "counts the rows"),
    "benchmarks/daisy_hair_dryer.dat": (1000, None, [("1", 0, 6.41), ("2", -1, 4.68308)], "counts the rows"),
    "benchmarks/daisy_ball_and_beam.dat": (1000, None, [("2", 0, -0.004885198)], "counts the rows"),
    "benchmarks/tclab_step.csv": (801, 1.0, [("T1", -1, 55.38), ("Q1", 1, 50)], "stands still"),
    "benchmarks/tclab_two_heaters.txt": (201, 3.003, [("Heater 2", -1, 54.92), ("Temperature 2", 0, 19.71)], ""),
}


@pytest.mark.parametrize("name", LOGS)
def test_rows_sample_time_and_values(name):
    rows, sample_time, values, remark = LOGS[name]
    table = read_table(shared(f"data/{name}"))
    assert (len(table), table.sample_time) == (rows, sample_time and pytest.approx(sample_time, rel=3e-4))
    for column, row, value in values:
        assert table[column][row] == pytest.approx(value, abs=1e-5)
    assert remark in " ".join(table.notes) if remark else not table.notes


def test_each_sweep_of_the_three_mass_file_has_its_own_time():
    sweeps = [read_table(shared("data/ecp-other/three_mass_pulse_step_sweep.mat"), part=part) for part in (2, 3)]
    assert [(len(table), table.sample_time) for table in sweeps] == [(7296, 0.005), (7284, 0.01)]
    assert all(np.isfinite(table.time).all() for table in sweeps)
