import pytest

from tests.arduino.emulator import NEEDS, Builder


@pytest.fixture(scope="session")
def builder(tmp_path_factory):
    if missing := [package for path, package in NEEDS.items() if not path.exists()]:
        pytest.skip(f"needs Debian's {', '.join(missing)}")
    return Builder(tmp_path_factory.mktemp("sketches"))
