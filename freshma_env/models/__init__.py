"""The protocols, one to a file, with their compiled slots and their receivers' views beside them."""
