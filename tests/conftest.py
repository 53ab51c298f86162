import os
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
