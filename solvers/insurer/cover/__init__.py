"""Optional covers: what a driver buys, and what that means for the insurer."""
