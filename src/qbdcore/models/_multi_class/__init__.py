"""Several classes of customers before one pool of servers."""
