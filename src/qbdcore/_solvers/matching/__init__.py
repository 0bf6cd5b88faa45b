"""Small phase-type distributions and streams that match given moments."""
