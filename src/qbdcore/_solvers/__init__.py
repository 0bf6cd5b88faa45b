"""The solvers for chains of levels, and a module or a package for each fast path."""
