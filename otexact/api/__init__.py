"""The public functions: check the input once, run a method, convert the output."""
