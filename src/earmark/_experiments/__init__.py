"""From an experiment to scores, and from a policy to its measured gain."""
