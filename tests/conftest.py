import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

pytest_plugins = ["docking"]

_PROBE = """
from qtpy.QtGui import QGuiApplication, QOpenGLContext
app = QGuiApplication([])
assert QOpenGLContext().create()
"""


def pytest_collection_modifyitems(items):
    """One worker starts on NVRTC, whose tests are the longest."""
    items.sort(key=lambda item: item.path.name != "test_cuda_real.py")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def has_opengl():
    """Whether napari's window can open. pytest-xvfb provides a screen if Xvfb is installed."""
    works = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True).returncode == 0
    if not works:
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    return works


@pytest.fixture(scope="session")
def qapp_args(has_opengl):
    return ["napari-gcd-tests"]


@pytest.fixture
def stand_in():
    """CuPy's stand-in, installed as the only GPU."""
    from cuda_host import stand_in

    if not shutil.which("g++"):
        pytest.skip("g++ is needed to run the CUDA sources on the host")
    with stand_in.installed(stand_in.build()) as cupy:
        yield cupy


@pytest.fixture(
    params=[
        pytest.param("host", marks=pytest.mark.cuda_host),
        pytest.param("gpu", marks=pytest.mark.gpu),
    ]
)
def cupy(request):
    """The stand-in, and then the real CuPy if there is a GPU."""
    from napari_gcd.kernels import devices

    if request.param == "host":
        return request.getfixturevalue("stand_in")
    if (device := devices.select("auto")).name == "cpu":
        pytest.skip(device.reason)
    return device.kernels.xp
