"""Which devices may make their next switch: the rule, the order of asking, and the holds."""
