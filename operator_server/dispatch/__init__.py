"""A person's orders to an operator: suspending the aggregator, and excluding homes."""
