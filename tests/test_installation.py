import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

from pymc_lrm.data.chunks import side_by_side

SCRIPT = """
import sys, pymc
before = set(sys.modules)
import pymc_lrm as lrm
assert not {"numba", "matplotlib", "dask", "scipy.special"} & (set(sys.modules) - before)

# No folder is writable, as far as numba can tell.
from numba.core import caching
caching.CacheImpl._locator_classes = []
print(lrm.quadratic_loss(lrm.CMP(), [0, 0, 1, 1], matching=lrm.Offsets([-1])).matrix[0, 0])
"""


def test_the_import_is_light_and_a_read_only_installation_works():
    finished = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert finished.stdout.strip() == "0.5", finished.stderr


NOTICED = """
import pymc_lrm as lrm
lrm._jit._PATIENCE = 0.0
from numba.core import caching
caching.CacheImpl._locator_classes = []
lrm.quadratic_loss(lrm.CMP(), [0, 0, 1, 1, 2, 3])
"""


def test_compiling_is_announced_once():
    finished = subprocess.run([sys.executable, "-c", NOTICED], capture_output=True, text=True)
    assert finished.stderr.count("pymc-lrm is compiling its kernels") == 1, finished.stderr


def test_a_missing_extra_is_named(monkeypatch):
    grid = da.from_array(np.eye(6, dtype=int), 3)
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dask\]"'):
        side_by_side([grid, np.ones(6)])
