"""Separation of variables, for servers of two phases each (Selen, chapter 3)."""
