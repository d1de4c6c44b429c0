"""The best barriers: a Bellman operator for each sort of driver, and what follows from them."""
