"""Single sources with two actions: wait or send."""
