"""What a model's author uses: the base class, parameters, draws and features."""
