"""``python -m skpmu`` is the ``skpmu`` command."""

import sys

from skpmu.cli import main

if __name__ == "__main__":
    sys.exit(main())
