"""``python -m openmm_mdgle`` is ``mdgle``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
