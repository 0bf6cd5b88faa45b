"""Used by stepping.pyx only."""
