"""Policies that users bring: their adapters, their plain loop, and the audit of each shortcut against that loop."""
