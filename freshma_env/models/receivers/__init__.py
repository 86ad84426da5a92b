"""The protocols as their receivers see them."""
