"""`python -m koopjax`, which is the `koopjax` command."""

import sys

from koopjax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
