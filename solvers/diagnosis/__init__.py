"""Why a policy scores as it does: its action values, occupancy and returns; and the finite MDP."""
