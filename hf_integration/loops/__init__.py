"""The ways of driving a model: `_route.py` chooses one for each call, and `_decode.py` starts it."""
