"""No call waits in silence for a compiler."""

import contextlib
import logging
import threading
from collections.abc import Iterator

_LOG = logging.getLogger("triton_lsh.compiling")
# Loading a kernel from a compiler's cache takes less than this.
_PATIENCE_SECONDS = 1.0


@contextlib.contextmanager
def announced(kernel: str) -> Iterator[None]:
    """Log one line if what it surrounds takes long. It also serves as a decorator."""
    message = "triton-lsh: compiling %s. This happens once, and is kept on disk."
    timer = threading.Timer(_PATIENCE_SECONDS, _LOG.warning, (message, kernel))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
