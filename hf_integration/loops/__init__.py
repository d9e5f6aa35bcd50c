"""One home for each way of decoding: single, beams, assisted and batching. The files beside them are shared."""
