"""The Matérn process and its solvers. Arrays only."""
