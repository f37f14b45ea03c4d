from pathlib import Path

import numpy as np
import pytest

import rtctl
from tests.controller.integer_support import in_python


@pytest.fixture
def saved(cli, diophantine):
    diophantine.save("c.json")


def test_it_writes_vectors_that_the_python_step_gives(cli, saved):
    found = cli("codegen c.json -o out/c --json").json
    assert sorted(found["files"]) == sorted(str(path) for path in Path("out/c").iterdir())
    assert found["arithmetic"] == "int16"
    rows = np.loadtxt("out/c/controller_vectors.csv", delimiter=",", skiprows=1, dtype=np.int64)
    commands = in_python(rtctl.quantise("c.json").count_stepper(), rows[:, [0, 1, 3]], 1)[:, 0]
    np.testing.assert_array_equal(commands, rows[:, 2])
    np.testing.assert_array_equal(np.clip(commands, -32767, 32767), rows[:, 3])
    assert 20 < np.sum(rows[:, 2] == rows[:, 3]) < len(rows) - 20


def test_an_edited_file_stops_it_before_anything_is_written(cli, saved):
    cli("codegen c.json -o out --arithmetic float")
    cli("codegen c.json -o out --arithmetic float")
    Path("out/controller.h").unlink()
    Path("out/controller_test.c").write_text("mine")
    assert "--overwrite" in cli("codegen c.json -o out --arithmetic float", status=2).err
    assert Path("out/controller_test.c").read_text() == "mine" and not Path("out/controller.h").exists()
    cli("codegen c.json -o out --arithmetic float --overwrite")
    assert "self_test" in Path("out/controller_test.c").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("c.json -o c.json", "is a file"),
        ("c.json -o c.json/inside --arithmetic float", "cannot write"),
        ("c.json -o out --arithmetic float --name ../up", "must be a C name"),
        ("c.json -o out --arithmetic int61", "Did you mean 'int16'"),
        ("missing.json -o out", "cannot read"),
    ],
)
def test_bad_input(cli, saved, line, message):
    assert message in cli(f"codegen {line}", status=2).err
    assert not Path("out").exists()
