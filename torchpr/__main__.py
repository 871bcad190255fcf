"""`python -m torchpr` is the `torchpr` command."""

import sys

from torchpr.cli import main

if __name__ == "__main__":
    sys.exit(main())
