import os

import pytest

from tests.rigs.namespaces import Namespaces


@pytest.fixture
def spaces():
    if os.geteuid():
        pytest.skip("needs root")
    with Namespaces() as made:
        yield made
