"""Reading a model's head, hooking it, and noticing what changes or watches it."""
