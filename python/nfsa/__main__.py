"""`python -m nfsa` is the `nfsa` command."""

import sys

from nfsa._cli import main

if __name__ == "__main__":
    sys.exit(main())
