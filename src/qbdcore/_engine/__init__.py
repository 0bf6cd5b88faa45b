"""A model describes its levels and its labelled events. All general measures follow from that."""
