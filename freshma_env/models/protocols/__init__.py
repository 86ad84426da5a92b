"""The paper's protocols, one to a file, with their compiled slots beside them."""
