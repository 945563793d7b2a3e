"""Each module turns one kind of problem into a simpler one, and maps the solution back."""
