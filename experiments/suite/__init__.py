"""The benchmark for agents: its fixed tasks, our stored baselines, and scores beside them."""
