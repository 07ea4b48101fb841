import matplotlib
import numpy as np
import pytensor
import pytest

matplotlib.use("Agg")
pytensor.config.gcc__cxxflags += " -O0"  # the graphs are tiny, so compiling is most of their time


@pytest.fixture
def rng():
    return np.random.default_rng(20251128)


@pytest.fixture
def uncompiled():
    """For tests that evaluate small graphs a few thousand times, where compiling would take longer."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
