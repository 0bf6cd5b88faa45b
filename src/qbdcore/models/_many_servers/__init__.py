"""What the many-server models share."""
