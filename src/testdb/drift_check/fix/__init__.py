"""`--fix`: writes the revision that ends the drift, and proves it."""
