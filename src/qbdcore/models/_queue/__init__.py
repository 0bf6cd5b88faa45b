"""The MAP/PH/c queue."""
