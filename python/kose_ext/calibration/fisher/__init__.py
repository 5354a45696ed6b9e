"""The Fisher kernel: statistics that are learned from a model's draws."""
