import signal

import pytest
from hypothesis import HealthCheck, settings

from tests.rigs.folders import Folders
from tests.rigs.hosts import Hosts

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A shell's `&` ignores SIGINT, and the programs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def hosts(tmp_path):
    with Hosts(tmp_path) as started:
        yield started
        for program in started.programs:
            assert "Traceback" not in program.err, program.err


@pytest.fixture
def folders(tmp_path):
    with Folders(tmp_path) as folders:
        yield folders
    assert not [program.err for program in folders.programs if "Traceback" in program.err]
