"""From one step's hidden states to its next words. The loops call these."""
