"""``python -m napari_gcd`` is the napari-gcd command."""

import sys

from napari_gcd.cli import main

if __name__ == "__main__":
    sys.exit(main())
