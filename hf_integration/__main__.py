"""`python -m hf_integration` is `triton-lsh`."""

import sys

from .cli._main import main

sys.exit(main())
