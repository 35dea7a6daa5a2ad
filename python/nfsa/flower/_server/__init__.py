"""The ServerApp's side: rounds, the committee, and the strategies that get only the mean."""
