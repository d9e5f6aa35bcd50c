"""What every kind of index shares: its interface, its file, and the maps that balance states and words."""
