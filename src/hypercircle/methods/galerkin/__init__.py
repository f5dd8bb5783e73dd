"""The best admissible pair of any degree, on straight and curved cells, by two Galerkin solves."""
