"""The `triton-lsh` command."""
