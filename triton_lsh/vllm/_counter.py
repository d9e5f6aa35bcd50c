"""What the plugin has done in this process."""

import collections

# The rows so far, under "hashed" or under the reason for the full head.
rows: collections.Counter[str] = collections.Counter()
