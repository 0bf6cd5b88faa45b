"""`python -m qbdcore` is the command."""

import sys

from qbdcore.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
