"""`python -m mcframe` is the `mcframe` command."""

import sys

from mcframe.cli import main

if __name__ == "__main__":
    sys.exit(main())
