"""Two servers, each with its own queue, and a rule that routes between them (Selen, 6 and 7)."""
