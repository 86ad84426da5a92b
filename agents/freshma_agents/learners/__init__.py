"""The learners, their settings, and the agents that they return."""
