"""What a home is made of beyond the paper's model: its building, and its other load."""
