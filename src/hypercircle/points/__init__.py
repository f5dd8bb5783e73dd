"""Values at points and peaks: fits over balls, the exponents of corners, and the search for the highest place."""
