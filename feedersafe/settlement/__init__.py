"""What regulation earns in PJM's market, from the record of what was delivered."""
