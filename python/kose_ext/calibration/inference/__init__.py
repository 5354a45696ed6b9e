"""From the minima that an optimiser found to standard errors, confidence sets and warnings."""
