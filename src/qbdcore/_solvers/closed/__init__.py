"""Closed networks in product form."""
