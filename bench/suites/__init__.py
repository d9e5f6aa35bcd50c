"""One module for each subject. A suite is a function that takes a `Run` and yields tables."""
