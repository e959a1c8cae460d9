"""What the Docker tests share. Each is made once a run, and only if a test asks for it."""

import pytest

from tests.deploy.machines import booted, documented
from tests.deploy.stack import debian, inventory, wheels


@pytest.fixture(scope="session")
def nothing_is_left():
    before = inventory()
    yield
    assert inventory() == before


@pytest.fixture(scope="session")
def bookworm(nothing_is_left):
    """Debian 12: Python 3.11, systemd 252 and Prometheus."""
    with debian("bookworm") as image:
        yield image


@pytest.fixture(scope="session")
def trixie(nothing_is_left):
    """Debian 13: Python 3.13, systemd 257 and the Compose plugin."""
    with debian("trixie") as image:
        yield image


@pytest.fixture(scope="session")
def packages():
    with wheels():
        yield


@pytest.fixture(scope="module")
def machines(bookworm, trixie, packages):
    """Hosts a and b under systemd, with OFC installed and nothing configured or started."""
    with booted(a=bookworm, b=trixie) as both:
        for machine in both:
            machine.sh(documented("python3 -m venv"))
        yield both
