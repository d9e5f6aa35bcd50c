"""Drawing a token for each row: settings, edits, noise and shards."""
