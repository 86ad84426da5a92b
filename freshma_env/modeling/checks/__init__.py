"""The checks of a user's model: before it runs, and while it runs."""
