"""What the suites share: models, data, baselines, timing and reports."""
