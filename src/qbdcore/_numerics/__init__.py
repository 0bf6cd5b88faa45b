"""Drivers shared by the layers above: input checks, the choice of a kernel, and its audit."""
