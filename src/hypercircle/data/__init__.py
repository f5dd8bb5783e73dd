"""Data that depend on the position: formulas and UFL functions, their values, gradients and enclosures."""
