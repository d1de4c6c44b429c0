"""The agents that train a network with Stable-Baselines3, and their parts."""
