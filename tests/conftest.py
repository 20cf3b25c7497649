import os

import numpy as np
import pytest
from helpers import frame

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def epilepsy():
    return frame("epilepsy")


@pytest.fixture
def sleep():
    return frame("sleepstudy")


@pytest.fixture
def overflow_is_a_value():
    """As inside a fit, for tests that call the engine directly."""
    with np.errstate(all="ignore"):
        yield
