"""Priority classes with exponential services (Selen, chapters 4 and 5), and spare parts."""
