"""Our own policies and their files."""
