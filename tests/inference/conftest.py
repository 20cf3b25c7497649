import numpy as np
import pytest
from helpers import simulate


@pytest.fixture
def table():
    rng, data = np.random.default_rng(0), simulate("gaussian", "(x | g)", groups=40)[1]
    n = len(data)
    data = data.assign(t=rng.uniform(1, 9, n), k=rng.integers(1, 5, n), z=rng.normal(size=n))
    data = data.assign(a=rng.choice(list("pqr"), n), b=rng.choice(list("uvw"), n))
    return data.assign(count=rng.poisson(np.exp(data["y"] / 2)), age=rng.integers(20, 70, n))
