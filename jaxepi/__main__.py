"""`python -m jaxepi` is the `jaxepi` command."""

import sys

from jaxepi._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
