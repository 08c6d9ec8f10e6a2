import json
import os
from pathlib import Path

# Workers share a GPU, and there may be no screen.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "Agg")
# Programs that mix two dtypes by accident then fail to compile.
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
# Most of the time is compiling, so workers, notebooks and later runs share their programs.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

import jax
import pytest
from hypothesis import HealthCheck, settings

import jesf
from jesf.runtime.compilation import float64
from jesf.runtime.threads import serial_blas
from tests.dense import make_case

# A plugin of pytest may have imported JAX already.
jax.config.update("jax_numpy_dtype_promotion", os.environ["JAX_NUMPY_DTYPE_PROMOTION"])
jax.config.update("jax_num_cpu_devices", 4)  # for the tests of sharding
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=12,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def one_core_for_blas():
    # The workers already use every core, and idle BLAS threads spin.
    with serial_blas():
        yield


@pytest.fixture
def x64():
    with float64():
        yield


@pytest.fixture(scope="session")
def spmoran():
    return json.loads((Path(__file__).parent / "data" / "spmoran.json").read_text())


@pytest.fixture(scope="session")
def boston():
    return jesf.datasets.boston()


@pytest.fixture(scope="session")
def homes():
    return jesf.datasets.lucas_county()


@pytest.fixture(scope="session")
def case():
    return make_case()
