"""The kernel score of a model against data, and estimates of its derivatives."""
