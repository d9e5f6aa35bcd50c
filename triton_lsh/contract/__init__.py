"""The records, layouts and tolerances that an operation's twin and its kernels both read."""
