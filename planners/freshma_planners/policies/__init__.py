"""Whatever users bring, as one kind of policy; tables and their files."""
