"""What builds the schema. `base` has the contract, and `finding` chooses the project's source."""
