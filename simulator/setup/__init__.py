"""A scenario made concrete: its population, its feeders, and what each party is told."""
