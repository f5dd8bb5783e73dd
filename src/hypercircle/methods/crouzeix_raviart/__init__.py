"""The paper's method: a Crouzeix-Raviart solve, a pair that is built from it cell by cell, and its tightening."""
