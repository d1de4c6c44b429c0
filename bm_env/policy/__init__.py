"""What a policy is and sees: observations, barriers, and what is stored of either."""
