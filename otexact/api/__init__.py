"""The public functions: signatures and docstrings. Pickles name these modules, so they stay."""
