"""What `from_arrays` does with the arrays that it is given: read their parts, find their axes, and check them."""
