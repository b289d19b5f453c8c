"""The paper's operators, which choose their devices before the hour with knowledge of it."""
