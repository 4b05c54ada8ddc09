"""`python -m ldmtorch`."""

import sys

from ldmtorch.cli import main

if __name__ == "__main__":
    sys.exit(main())
