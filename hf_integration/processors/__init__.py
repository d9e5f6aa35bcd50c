"""What a call's logits processors do, in terms that the head understands."""
