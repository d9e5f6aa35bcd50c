"""`python -m hf_integration` is `triton-lsh`."""

import sys

from ._cli import main

sys.exit(main())
