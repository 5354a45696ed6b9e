"""What a user gets: the fit, its summary, its plots and its saved form."""
