"""A fleet as a server knows it: reports, thermal models, learning, and the contract."""
