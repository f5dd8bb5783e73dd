"""The ways to an admissible pair. Each has an operator, which solves for any load and makes the pairs."""
